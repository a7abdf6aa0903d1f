//! No bytes make a connection's reader panic, wait, or hold more than it may.

#![no_main]

use futures_util::FutureExt;
use weavelet_wire::peer::stream::plain::FrameReader;
use weavelet_wire::peer::stream::{Frame, Inbox, Outbox};

const MAX_PAYLOAD: usize = 64;
const MAX_HELD: usize = 100;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let io = std::io::Cursor::new(bytes.to_vec());
    let mut inbox =
        Inbox::new(FrameReader::new(io, Outbox::new(0).0, Default::default()), MAX_PAYLOAD);
    let mut held = 0;
    loop {
        let next = inbox.next_within(|bytes| (held = bytes, bytes <= MAX_HELD).1).now_or_never();
        assert!(held <= MAX_HELD);
        match next.expect("all bytes are there") {
            Ok((Frame::Call(call), _)) => assert!(call.payload.len() <= MAX_PAYLOAD),
            Ok((Frame::Reply(_, _, payload), _)) => assert!(payload.len() <= MAX_PAYLOAD),
            Ok((frame, _)) => {
                let mut written = Vec::new();
                frame.write(&mut written);
                assert_eq!(Frame::read(written.into()), Some(frame));
            }
            Err(_) => return,
        }
    }
});
