//! Finds where the streams of HTTP/2 begin and end.

use weavelet_wire::operator::rollout::Route;

use super::Awaited;
use super::hpack::Statuses;
use super::http1::SECTIONS;
use super::requests::{Request, Requests};

const HEADER_LEN: usize = 9;
/// What follows the first line of the preface and its empty line.
const REST_OF_PREFACE: usize = b"SM\r\n\r\n".len();
const LONGEST_BLOCK: usize = 1 << 20;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const GOAWAY: u8 = 7;
const CONTINUATION: u8 = 9;

const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

/// A server resets a stream with one of these when its handler has failed. The other codes blame the client.
const OWN_FAULTS: [[u8; 4]; 2] = [2u32.to_be_bytes(), 8u32.to_be_bytes()];

#[derive(Default)]
pub(super) struct Http2 {
    preface_seen: usize,
    client: Frames,
    server: Frames,
    /// What the server has written of a block of headers, or of a reset.
    payload: Vec<u8>,
    /// Whether that block ends its stream.
    is_last_block: bool,
    statuses: Statuses,
    last_stream: u32,
}

impl Http2 {
    pub(super) fn read(&mut self, bytes: &[u8], requests: &mut Requests) {
        let preface = bytes.len().min(REST_OF_PREFACE - self.preface_seen);
        self.preface_seen += preface;
        let mut bytes = &bytes[preface..];
        while let Some(Frame { kind, flags, stream }) = self.client.next(&mut bytes, |_, _| {}) {
            if kind == HEADERS && stream > self.last_stream {
                self.last_stream = stream;
                // Paths are compressed, so all count as one route.
                let route = Some(SECTIONS * Route::IN_SECTION);
                requests.begin(Request { id: stream, route, ..Request::default() });
            }
            if matches!(kind, DATA | HEADERS) {
                requests.note_progress();
            }
            match (kind, index_of(requests, stream)) {
                (RST_STREAM, Some(index)) => requests.end(index),
                (DATA | HEADERS, Some(index)) if flags & END_STREAM != 0 => {
                    requests.open[index].is_whole = true;
                    requests.start_clock(index);
                }
                _ => {}
            }
        }
    }

    pub(super) fn written(&mut self, mut bytes: &[u8], requests: &mut Requests) {
        loop {
            let keep = |kind, part: &[u8]| {
                if matches!(kind, HEADERS | CONTINUATION | RST_STREAM)
                    && self.payload.len() < LONGEST_BLOCK
                {
                    self.payload.extend_from_slice(part);
                }
            };
            let Some(Frame { kind, flags, stream }) = self.server.next(&mut bytes, keep) else {
                return;
            };
            if kind == HEADERS {
                self.is_last_block = flags & END_STREAM != 0;
            }
            let (class, is_end) = match kind {
                HEADERS | CONTINUATION if flags & END_HEADERS == 0 => continue,
                HEADERS | CONTINUATION => {
                    (self.statuses.class_in(&self.payload), self.is_last_block)
                }
                RST_STREAM => {
                    (OWN_FAULTS.iter().any(|code| self.payload == code).then_some(5), true)
                }
                _ => (None, kind == DATA && flags & END_STREAM != 0),
            };
            self.payload.clear();
            let Some(index) = index_of(requests, stream) else { continue };
            if let Some(class @ 2..) = class {
                requests.answer(index, class);
            }
            if is_end {
                requests.end(index);
            }
        }
    }

    /// Pings are no progress.
    pub(super) fn awaited(&self, requests: &Requests) -> Option<Awaited> {
        if requests.open.is_empty() {
            return Some(Awaited::NextRequest);
        }
        let is_half = |request: &Request| !request.is_whole && !request.is_answered;
        requests.open.iter().all(is_half).then_some(Awaited::Streams)
    }

    /// A GOAWAY frame with no error, unless another frame is half written.
    pub(super) fn goodbye(&self) -> Option<Vec<u8>> {
        let header = [0, 0, 8, GOAWAY, 0, 0, 0, 0, 0];
        (self.server.seen == 0)
            .then(|| [&header[..], &self.last_stream.to_be_bytes(), &[0; 4]].concat())
    }
}

fn index_of(requests: &Requests, stream: u32) -> Option<usize> {
    requests.open.binary_search_by_key(&stream, |request| request.id).ok()
}

struct Frame {
    kind: u8,
    flags: u8,
    stream: u32,
}

/// One direction of a connection.
#[derive(Default)]
struct Frames {
    header: [u8; HEADER_LEN],
    /// How many bytes of the current frame have passed.
    seen: usize,
}

impl Frames {
    /// The next frame that ends in `bytes`. `payload` is given each part of it, with the frame's kind.
    fn next(&mut self, bytes: &mut &[u8], payload: impl FnOnce(u8, &[u8])) -> Option<Frame> {
        while self.seen < HEADER_LEN {
            self.header[self.seen] = *bytes.split_off_first()?;
            self.seen += 1;
        }
        let [high, middle, low, kind, flags, stream @ ..] = self.header;
        let len = HEADER_LEN + u32::from_be_bytes([0, high, middle, low]) as usize;
        let part = bytes.split_off(..bytes.len().min(len - self.seen))?;
        payload(kind, part);
        self.seen = (self.seen + part.len()) % len;
        (self.seen == 0).then(|| Frame {
            kind,
            flags,
            stream: u32::from_be_bytes(stream) & u32::MAX >> 1,
        })
    }
}
