use std::time::Duration;

use super::*;

const GET: &str = "<GET / HTTP/1.1\r\nhost: a\r\n\r\n";
const OK: &str = ">HTTP/1.1 200 OK\r\nContent-Length: 16\r\n\r\nHTTP/1.1 500\r\n\r\n";
const BAD: &str = ">HTTP/1.1 500 Bad\r\ncontent-length: 0\r\n\r\n";
const CHUNKED: &str = ">HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n5;a\r\n0\r\n\r\n\r\n";
const POST: &str = "<POST / HTTP/1.1\r\ncontent-length: 4\r\n\r\nab";

/// Follows these reads (`<`) and writes (`>`), a second apart, in pieces of random lengths. Gives the failed
/// requests, all requests, and what is awaited since which second.
fn follow(speaks: Speaks, events: &[&str], seed: u64) -> (u64, u64, Option<(Awaited, u64)>) {
    let start = Instant::now();
    let served = Arc::<Mutex<Served>>::default();
    let mut follower = Follower::new(speaks, Arc::clone(&served), start);
    let mut random = fastrand::Rng::with_seed(seed);
    for (second, event) in (1..).zip(events) {
        let (direction, bytes) = event.as_bytes().split_at(1);
        let take = if direction == b"<" { Follower::read } else { Follower::written };
        for piece in bytes.chunks(random.usize(1..=bytes.len())) {
            take(&mut follower, piece, start + Duration::from_secs(second));
        }
    }
    let awaited = follower.awaited().map(|(awaited, since)| (awaited, (since - start).as_secs()));
    follower.end(false, start + Duration::from_secs(60));
    let requests = served.lock().requests;
    (requests.failed, requests.total, awaited)
}

#[test]
fn turns_and_statuses_are_found_however_the_bytes_are_split() {
    use Awaited::{Body, Head, NextRequest};
    let head = "<HEAD / HTTP/1.1\r\n\r\n";
    let cases: [(&[&str], _); 15] = [
        (&[], (0, 0, Some((Head, 0)))),
        (&["<GET / H", "<TTP/1.1\r\n"], (0, 0, Some((Head, 0)))),
        (&[GET], (0, 0, None)),
        (&[GET, OK, GET, BAD], (1, 2, Some((NextRequest, 4)))),
        (&[GET, GET, BAD, OK], (1, 2, Some((NextRequest, 4)))),
        (&[GET, OK, "<G", "<ET"], (0, 1, Some((Head, 3)))),
        (&[GET, OK, "<\r\n", "<\r\n"], (0, 1, Some((Head, 3)))),
        (&[GET, CHUNKED], (0, 1, None)),
        (&[GET, CHUNKED, ">0\r\nsum: 1\r\n\r\n"], (0, 1, Some((NextRequest, 3)))),
        (&[GET, ">HTTP/1.0 200 OK\r\n\r\n", BAD], (0, 1, None)),
        (&[head, ">HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n"], (0, 1, Some((NextRequest, 2)))),
        (&[POST, "<c"], (0, 0, Some((Body, 2)))),
        (&[POST, ">HTTP/1.1 100 Continue\r\n\r\n", "<cd", BAD], (1, 1, Some((NextRequest, 4)))),
        (&[POST, CHUNKED], (0, 1, None)),
        (&[GET, ">HTTP/1.1 101 Go\r\n\r\n", GET, BAD], (0, 1, None)),
    ];
    for (events, expected) in cases {
        (0..50).for_each(|seed| {
            assert_eq!(follow(Speaks::Http, events, seed), expected, "{events:?}")
        });
    }
}

#[test]
fn another_protocol_is_left_alone() {
    for events in [
        &[][..],
        &[">220 hello\r\n", "<EHLO a\r\n"],
        &["<PLAY / RTSP/1.0\r\n\r\n", BAD],
        &["<\x01"],
    ] {
        assert_eq!(follow(Speaks::Anything, events, 1), (0, 0, None), "{events:?}");
    }
    assert_eq!(follow(Speaks::Anything, &[GET, BAD], 1), (1, 1, Some((Awaited::NextRequest, 2))));
}

#[test]
fn no_bytes_make_it_panic() {
    let words =
        [GET, OK, CHUNKED, POST, "<PRI * HTTP/2.0\r\n\r\n", "<\n", ">\n", ">ffffffffffffffff\n"];
    for seed in 0..2000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut follower = Follower::new(Speaks::Http, Arc::default(), Instant::now());
        for _ in 0..40 {
            let word = words[random.usize(..words.len())].as_bytes();
            let frame = [0, 0, 3, random.u8(..10), random.u8(..6), 0, 0, 0, random.u8(..4)];
            let frame = [&frame[..], &random.u32(..).to_be_bytes()[..3]].concat();
            let bytes = if random.u8(..4) == 0 { &word[1..] } else { &frame };
            let take = if word[0] == b'<' { Follower::read } else { Follower::written };
            take(&mut follower, bytes, Instant::now());
        }
        follower.end(false, Instant::now());
        assert_eq!(follower.awaited(), None);
    }
}
