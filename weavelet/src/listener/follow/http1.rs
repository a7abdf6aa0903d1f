//! Finds where the messages of HTTP/1 begin and end.
//!
//! It refuses nothing, since that is the server's job. A stricter parser could lose track of a connection
//! that the server goes on with, which would then have no time limits.

use weavelet_wire::operator::rollout::Route;

use super::requests::{Kind, Request, Requests};
use super::{Awaited, Speaks};
use crate::telemetry::http::HEALTH_PATH;

/// No more of a line is kept. That is enough for all that is looked at.
const LONGEST_LINE: usize = 256;
/// The number of hashes among which the first segments of paths are shared out.
pub(super) const SECTIONS: u16 = 64;
/// The first line of HTTP/2 looks like that of a request.
const PREFACE: &[u8] = b"PRI * HTTP/2.0";

/// What a connection has turned out to carry.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    Request,
    Preface,
    Other,
}

pub(super) struct Http1 {
    client: Messages,
    server: Messages,
    /// Until the first request, this says how much benefit of the doubt it gets.
    opening: Option<Speaks>,
}

impl Http1 {
    pub(super) fn new(speaks: Speaks) -> Self {
        Self { client: Messages::default(), server: Messages::default(), opening: Some(speaks) }
    }

    /// It leaves in `bytes` what follows the beginning of the preface of HTTP/2.
    pub(super) fn read(&mut self, bytes: &mut &[u8], requests: &mut Requests) -> Option<Found> {
        let is_doubted = self.opening == Some(Speaks::Anything);
        if is_doubted && self.client.is_between() && !bytes.first()?.is_ascii_uppercase() {
            return Some(Found::Other);
        }
        // A head has one time limit as a whole, which for the first begins with the connection.
        if self.opening.is_none() && !self.client.is_in_head() {
            requests.note_progress();
        }
        let mut found = None;
        while let Some(event) = self.client.next(bytes) {
            requests.note_progress();
            if event == Event::End {
                requests.open.back_mut().into_iter().for_each(|request| request.is_whole = true);
                requests.start_clock(0);
                continue;
            }
            let line = &self.client.first_line[..];
            match self.opening.take() {
                Some(_) if line == PREFACE => return Some(Found::Preface),
                Some(Speaks::Anything) if !is_request_line(line) => return Some(Found::Other),
                _ => found = Some(Found::Request),
            }
            requests.begin(request(line));
            self.client.begin_body(Part::Body(0));
        }
        found
    }

    pub(super) fn written(&mut self, mut bytes: &[u8], requests: &mut Requests) -> Option<Found> {
        while let Some(event) = self.server.next(&mut bytes) {
            if event == Event::End {
                requests.end(0);
                requests.start_clock(0);
                continue;
            }
            let kind = requests.open.front().map_or(Kind::Plain, |request| request.kind);
            let status = self.server.first_line.get(9..12).unwrap_or_default();
            match (status, kind) {
                (b"101", _) | ([b'2', ..], Kind::Connect) => {
                    requests.answer(0, 2);
                    return Some(Found::Other);
                }
                ([b'1', ..] | [], _) => requests.note_progress(),
                (&[class, ..], _) => {
                    requests.answer(0, class.wrapping_sub(b'0'));
                    if kind == Kind::Head || matches!(status, b"204" | b"304") {
                        self.server.part = Part::Body(0);
                    } else {
                        self.server.begin_body(Part::Rest);
                    }
                }
            }
        }
        None
    }

    pub(super) fn awaited(&self, requests: &Requests) -> Option<Awaited> {
        match requests.open.front() {
            Some(request) => (!request.is_whole && !request.is_answered).then_some(Awaited::Body),
            None if !self.server.is_between() => None,
            None if self.client.is_between() => Some(Awaited::NextRequest),
            None if self.client.is_in_head() => Some(Awaited::Head),
            None => Some(Awaited::Body),
        }
    }

    pub(super) fn is_between_responses(&self) -> bool {
        self.server.is_between()
    }
}

fn is_request_line(line: &[u8]) -> bool {
    let is_cut = line.len() == LONGEST_LINE;
    line.ends_with(b" HTTP/1.1")
        || line.ends_with(b" HTTP/1.0")
        || is_cut && line.windows(2).any(|pair| pair == b" /")
}

fn request(line: &[u8]) -> Request {
    let mut words = line.split(|&byte| byte == b' ');
    let method = words.next().unwrap_or_default();
    let path =
        words.next().unwrap_or_default().split(|&byte| byte == b'?').next().unwrap_or_default();
    let kind = match method {
        b"HEAD" => Kind::Head,
        b"CONNECT" => Kind::Connect,
        _ => Kind::Plain,
    };
    // Weaver itself answers the health check, which so says nothing of the app's pace.
    let route = (path != HEALTH_PATH.as_bytes()).then(|| route(method, path));
    Request { route, kind, ..Request::default() }
}

/// Two releases compare their routes, so these hashes must never change.
fn route(method: &[u8], path: &[u8]) -> u16 {
    // A segment with a digit is most likely an id.
    let mut segments = path
        .split(|&byte| byte == b'/')
        .filter(|segment| !segment.is_empty() && !segment.iter().any(u8::is_ascii_digit));
    let hash = |seed, part| xxhash_rust::xxh3::xxh3_64_with_seed(part, seed);
    let section = hash(0, segments.next().unwrap_or_default());
    let rest = segments.take(2).chain([method]).fold(section, hash);
    section as u16 % SECTIONS * Route::IN_SECTION + rest as u16 % Route::IN_SECTION
}

/// One direction of a connection.
#[derive(Default)]
struct Messages {
    part: Part,
    line: Vec<u8>,
    first_line: Vec<u8>,
    /// How the head says that the body begins.
    body: Option<Part>,
}

/// Each number is of the bytes that are left.
#[derive(Clone, Copy, Default, PartialEq)]
enum Part {
    #[default]
    Between,
    FirstLine,
    Headers,
    Body(u64),
    ChunkSize,
    Chunk(u64),
    Trailers,
    /// A body that ends with the connection.
    Rest,
}

#[derive(PartialEq)]
enum Event {
    /// Unless it is told that a body begins, the next message does.
    Head,
    End,
}

impl Messages {
    fn is_between(&self) -> bool {
        self.part == Part::Between
    }

    fn is_in_head(&self) -> bool {
        matches!(self.part, Part::FirstLine | Part::Headers)
    }

    fn begin_body(&mut self, unless_said: Part) {
        self.part = self.body.unwrap_or(unless_said);
    }

    /// `None` once it has used up `bytes`.
    fn next(&mut self, bytes: &mut &[u8]) -> Option<Event> {
        loop {
            match &mut self.part {
                Part::Body(0) => {
                    self.part = Part::Between;
                    return Some(Event::End);
                }
                Part::Chunk(0) => self.part = Part::ChunkSize,
                _ if bytes.is_empty() => return None,
                Part::Between => self.part = Part::FirstLine,
                Part::Rest => *bytes = &[],
                Part::Body(left) | Part::Chunk(left) => {
                    let len = (bytes.len() as u64).min(*left);
                    *left -= len;
                    *bytes = &bytes[len as usize..];
                }
                Part::FirstLine | Part::Headers | Part::ChunkSize | Part::Trailers => {
                    let end = memchr::memchr(b'\n', bytes);
                    let room = LONGEST_LINE - self.line.len();
                    self.line.extend_from_slice(&bytes[..end.unwrap_or(bytes.len()).min(room)]);
                    *bytes = end.map_or(&[], |end| &bytes[end + 1..]);
                    if end.is_some() && self.end_line() {
                        return Some(Event::Head);
                    }
                }
            }
        }
    }

    /// Returns whether that has ended a head.
    fn end_line(&mut self) -> bool {
        let line = self.line.strip_suffix(b"\r").unwrap_or(&self.line);
        let number = |text: &[u8], radix| {
            u64::from_str_radix(str::from_utf8(text.trim_ascii()).ok()?, radix).ok()
        };
        let value = |name: &[u8]| {
            let (start, value) = line.split_at_checked(name.len())?;
            start.eq_ignore_ascii_case(name).then_some(value)
        };
        let is_end_of_head = self.part == Part::Headers && line.is_empty();
        match self.part {
            Part::FirstLine if line.is_empty() => {}
            Part::FirstLine => {
                line.clone_into(&mut self.first_line);
                self.body = None;
                self.part = Part::Headers;
            }
            Part::Headers if is_end_of_head => self.part = Part::Between,
            Part::Headers if value(b"transfer-encoding:").is_some() => {
                self.body = Some(Part::ChunkSize)
            }
            Part::Headers => {
                let length = value(b"content-length:").and_then(|length| number(length, 10));
                self.body = self.body.or(length.map(Part::Body));
            }
            Part::ChunkSize => {
                let size =
                    line.split(|&byte| byte == b';').next().and_then(|size| number(size, 16));
                // A chunk's bytes are followed by a line end.
                let chunk =
                    size.filter(|&size| size > 0).map(|size| Part::Chunk(size.saturating_add(2)));
                self.part = chunk.unwrap_or(Part::Trailers);
            }
            Part::Trailers if line.is_empty() => self.part = Part::Body(0),
            _ => {}
        }
        self.line.clear();
        is_end_of_head
    }
}
