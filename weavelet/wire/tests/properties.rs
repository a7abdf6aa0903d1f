//! What is written is read back unchanged, and no bytes at all make a reader panic.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::{Deserialize, Serialize};
use weavelet_wire::codec::{Decoder, LEAST_SHARED, MAX_DEPTH, decode, encode, shape};
use weavelet_wire::peer::handshake::Feature;
use weavelet_wire::peer::stream::{CHUNK, Dropped, Frame, Outbox, Reassembly, ReplyStatus, plain};

/// Every kind of value in serde's model. Floats are compared by their `Debug`, for NaN's sake.
#[derive(Clone, Debug, Serialize, Deserialize)]
enum Tree {
    Unit,
    Scalars(bool, char, i8, u16, i64, u64, f32, f64),
    Wide { signed: i128, unsigned: u128 },
    Text(String),
    Bytes(Vec<u8>),
    Maybe(Option<Option<()>>, Option<Box<Tree>>),
    List(Vec<Tree>),
    Map(BTreeMap<(i32, Option<String>), Tree>),
}

fn tree() -> impl Strategy<Value = Tree> {
    let leaf = prop_oneof![
        Just(Tree::Unit),
        (any::<(bool, char, i8, u16, i64, u64, u32, u64)>()).prop_map(
            |(a, b, c, d, e, f, g, h)| Tree::Scalars(
                a,
                b,
                c,
                d,
                e,
                f,
                f32::from_bits(g),
                f64::from_bits(h)
            )
        ),
        (any::<i128>(), any::<u128>(), 0..128u32)
            .prop_map(|(a, b, shift)| Tree::Wide { signed: a >> shift, unsigned: b >> shift }),
        any::<String>().prop_map(Tree::Text),
        vec(any::<u8>(), 0..300).prop_map(Tree::Bytes),
    ];
    leaf.prop_recursive(4, 48, 18, |inner| {
        prop_oneof![
            (any::<Option<Option<()>>>(), proptest::option::of(inner.clone().prop_map(Box::new)))
                .prop_map(|(a, b)| Tree::Maybe(a, b)),
            vec(inner.clone(), 0..18).prop_map(Tree::List),
            btree_map(any::<(i32, Option<String>)>(), inner, 0..18).prop_map(Tree::Map),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_value_comes_back_and_no_part_of_it_passes_for_the_whole(value in tree(), cut: prop::sample::Index) {
        let bytes = encode(&value)?;
        prop_assert_eq!(format!("{:?}", decode::<Tree>(&bytes)?), format!("{value:?}"));
        prop_assert!(decode::<Tree>(&bytes[..cut.index(bytes.len())]).is_err());
    }

    #[test]
    fn a_damaged_value_is_an_error_or_a_value_that_can_be_written(value in tree(), damage in vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        let mut bytes = encode(&value)?;
        damage.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
        prop_assert!(decode::<Tree>(&bytes).iter().all(|read| encode(read).is_ok()));
        prop_assert!(decode::<serde_json::Value>(&bytes).iter().all(|read| encode(read).is_ok()));
    }

    #[test]
    fn any_bytes_are_no_frame_or_one_that_can_be_read_again(tag in 0..24u8, rest in vec(prop_oneof![Just(0), any::<u8>()], 0..48)) {
        if let Some(frame) = Frame::read([&[tag], &rest[..]].concat().into()) {
            let mut bytes = Vec::new();
            frame.write(&mut bytes);
            match (Frame::read(bytes.into()), frame) {
                // A deadline is reckoned anew each time.
                (Some(Frame::Call(a)), Frame::Call(b)) => prop_assert_eq!((a.id, a.expires, a.start_by, a.method, a.baggage, a.payload), (b.id, b.expires, b.start_by, b.method, b.baggage, b.payload)),
                (again, frame) => prop_assert_eq!(again, Some(frame)),
            }
        }
    }

    #[test]
    fn payloads_of_any_sizes_arrive_whole(sizes in vec(prop_oneof![0..64usize, CHUNK - 1..CHUNK + 2, 0..4 * CHUNK], 0..10)) {
        let mut arrived = deliver(&sizes);
        arrived.sort_unstable();
        prop_assert_eq!(arrived, Vec::from_iter(sizes.into_iter().enumerate()));
    }

    #[test]
    fn plain_frames_arrive_however_their_bytes_are_cut(sizes in vec(prop_oneof![0..64usize, 4000..4200usize, 0..70_000usize], 0..24), most in prop_oneof![50..99usize, 1..100_000usize], held: u32) {
        let frames = (0..).zip(sizes).map(|(id, size)| Frame::Chunk { id, part: vec![id as u8; size].into(), rest: id });
        let frames: Vec<Frame> = frames.chain([Frame::Goodbye]).collect();
        prop_assert_eq!(through_a_pipe(&frames, most, held), frames);
    }
}

/// The pipe holds `most` bytes at once. A frame whose bit in `held` is clear is copied as it arrives, so
/// that the reader can use its buffer again.
fn through_a_pipe(frames: &[Frame], most: usize, held: u32) -> Vec<Frame> {
    let (near, far) = tokio::io::duplex(most);
    let (outbox, outgoing) = Outbox::new(usize::MAX);
    frames.iter().for_each(|frame| assert!(outbox.send(frame.clone())));
    let (_, writer) = plain::split(near, outgoing, Default::default());
    let (reader, _) = plain::split(far, Outbox::new(0).1, Default::default());
    let read = reader.take(frames.len()).map(|frame| match frame.expect("a frame was refused") {
        Frame::Chunk { id, part, rest } if held >> id & 1 == 0 => {
            Frame::Chunk { id, part: part.to_vec().into(), rest }
        }
        frame => frame,
    });
    let runtime = tokio::runtime::Builder::new_current_thread().build().expect("no runtime");
    runtime.spawn(writer);
    runtime.block_on(read.collect())
}

#[test]
fn bytes_share_their_message_only_if_they_are_large_and_most_of_it() {
    let is_shared = |len: usize, padding: usize| {
        let value = Bytes::from(vec![7; len]);
        let parts = [encode(&value).unwrap(), encode(&"x".repeat(padding)).unwrap()];
        let message = Bytes::from(parts.concat());
        let mut decoder = Decoder::sharing(&message);
        let read: Bytes = decoder.read_whole().unwrap();
        assert_eq!((&read, decoder.read_whole::<String>().unwrap().len()), (&value, padding));
        message.as_ptr_range().contains(&read.as_ptr())
    };
    assert!(is_shared(LEAST_SHARED, 100));
    assert!(!is_shared(LEAST_SHARED - 1, 100) && !is_shared(9, 0));
    assert!(!is_shared(LEAST_SHARED, 2 * LEAST_SHARED));
}

#[test]
fn a_feature_from_a_later_version_is_no_error() {
    let features: Vec<Feature> = serde_json::from_str(r#"["expiry", "telepathy"]"#).unwrap();
    assert_eq!(features, [Feature::Expiry, Feature::Unknown]);
}

/// Sends replies of these sizes, and gives the number and size of each as it arrives.
fn deliver(sizes: &[usize]) -> Vec<(usize, usize)> {
    let (outbox, mut outgoing) = Outbox::new(usize::MAX);
    let mut reassembly = Reassembly::new(usize::MAX);
    let payload = |id: u64| Bytes::from(vec![id as u8; sizes[id as usize]]);
    (0..sizes.len() as u64)
        .for_each(|id| assert!(outbox.send(Frame::Reply(id, ReplyStatus::Returned, payload(id)))));
    let frames = std::iter::from_fn(|| outgoing.next().now_or_never().flatten());
    let whole =
        frames.filter_map(|frame| reassembly.push(frame, |_| true).expect("a frame was refused"));
    let check = |(frame, _)| match frame {
        Frame::Reply(id, _, bytes) if bytes == payload(id) => (id as usize, bytes.len()),
        _ => panic!("a payload has changed"),
    };
    whole.map(check).collect()
}

#[test]
fn a_small_payload_overtakes_a_large_one() {
    assert_eq!(deliver(&[32 << 20, 1]), [(1, 1), (0, 32 << 20)]);
}

#[test]
fn what_is_too_deep_to_read_cannot_be_written() {
    let nested = |depth| (0..depth).fold(serde_json::Value::Null, |inner, _| vec![inner].into());
    assert_eq!(
        decode::<serde_json::Value>(&encode(&nested(MAX_DEPTH)).unwrap()).unwrap(),
        nested(MAX_DEPTH)
    );
    assert!(encode(&nested(MAX_DEPTH + 1)).is_err());
    assert!(decode::<serde::de::IgnoredAny>(&[0x91; 100_000]).is_err());
}

#[test]
fn raw_json_and_third_party_types_come_back() {
    type Pair = (Box<serde_json::value::RawValue>, uuid::Uuid);
    let pair: Pair =
        serde_json::from_str(r#"[{"a": 1}, "00000000-0000-0000-0000-000000000007"]"#).unwrap();
    assert_eq!(
        format!("{:?}", decode::<Pair>(&encode(&pair).unwrap()).unwrap()),
        format!("{pair:?}")
    );
}

#[test]
fn a_shape_sees_past_types_that_parse_their_text() {
    type After<T> = Vec<(uuid::Uuid, std::net::Ipv4Addr, T)>;
    assert_eq!(shape::<After<u8>>(), "seq(:(:str)(:str)(:u8))");
}

#[test]
fn a_withdrawn_payload_makes_room_for_another() {
    let (outbox, mut outgoing) = Outbox::new(usize::MAX);
    let mut reassembly = Reassembly::new(usize::MAX);
    let mut next = || {
        outgoing
            .next()
            .now_or_never()
            .flatten()
            .map(|frame| reassembly.push(frame, |_| true).unwrap())
    };
    for id in 0..20 {
        outbox.send(Frame::Reply(id, ReplyStatus::Returned, vec![0; 3 * CHUNK].into()));
        assert_eq!(next(), Some(None));
        assert!(outbox.withdraw(id) && !outbox.withdraw(id));
        assert_eq!((next(), next()), (Some(Some((Frame::Cancel(id), None))), None));
    }
}

#[test]
fn a_payload_that_finds_no_room_is_dropped_and_gives_back_what_it_held() {
    let mut reassembly = Reassembly::new(usize::MAX);
    let mut held = Vec::new();
    let chunk = || Frame::Chunk { id: 1, part: vec![0; 10].into(), rest: 0 };
    let frames = [chunk(), chunk(), chunk(), Frame::Reply(1, ReplyStatus::Returned, Bytes::new())];
    let mut has_room = |bytes| (held.push(bytes), bytes < 20).1;
    let [.., last] = frames.map(|frame| reassembly.push(frame, &mut has_room).unwrap());
    assert_eq!((last.unwrap().1, held), (Some(Dropped::NoRoom), vec![10, 20, 0, 0]));
}

#[test]
fn a_payload_whose_length_is_announced_gets_a_buffer_of_that_size() {
    let len = 2 * CHUNK + 7;
    let (outbox, mut outgoing) = Outbox::new(usize::MAX);
    let mut reassembly = Reassembly::new(len);
    outbox.send(Frame::Reply(1, ReplyStatus::Returned, vec![1; len].into()));
    let [first, second, last] = [(); 3].map(|()| outgoing.next().now_or_never().flatten().unwrap());
    let expected = CHUNK as u64 + 7;
    assert!(matches!(first, Frame::Chunk { rest, .. } if rest == expected));
    let [.., whole] = [first, second, last].map(|frame| reassembly.push(frame, |_| true).unwrap());
    let Some((Frame::Reply(_, _, payload), None)) = whole else { panic!("it was dropped") };
    let payload = Vec::from(payload);
    assert!(payload == vec![1; len]);
    assert_eq!(payload.capacity(), len);
}

#[test]
fn an_announced_length_that_is_too_large_or_wrong_harms_only_its_own_payload() {
    let receive = |limit, rest| {
        let mut reassembly = Reassembly::new(limit);
        let mut most_held = 0;
        let chunk = Frame::Chunk { id: 1, part: vec![0; 10].into(), rest };
        let frames = [chunk, Frame::Reply(1, ReplyStatus::Returned, vec![0; 5].into())];
        let mut has_room = |bytes: usize| (most_held = bytes.max(most_held), true).1;
        match frames.map(|frame| reassembly.push(frame, &mut has_room).unwrap()) {
            [None, Some((Frame::Reply(_, _, payload), dropped))] => {
                let payload = Vec::from(payload);
                assert!(payload.capacity() <= 2 * payload.len());
                (payload.len(), dropped, most_held)
            }
            other => panic!("{other:?}"),
        }
    };
    assert_eq!([0, 5, 90].map(|rest| receive(100, rest)), [(15, None, 10); 3]);
    assert_eq!([91, u64::MAX].map(|rest| receive(100, rest)), [(0, Some(Dropped::TooLarge), 0); 2]);
    assert_eq!(receive(usize::MAX, u64::MAX), (15, None, 10));
}

#[test]
fn a_call_that_is_cancelled_before_it_has_left_never_leaves() {
    let (outbox, mut outgoing) = Outbox::new(1);
    let deadline = tokio::time::Instant::now();
    let [baggage, payload] = Default::default();
    let call = weavelet_wire::peer::stream::CallFrame {
        id: 7,
        component: 0,
        method: 0,
        caller: 0,
        deadline,
        expires: 0,
        start_by: None,
        baggage,
        payload,
    };
    assert!(outbox.send(Frame::Call(call)) && outbox.is_full() && !outbox.withdraw_unsent(8));
    assert!(outbox.withdraw_unsent(7) && !outbox.is_full());
    assert_eq!(outgoing.next().now_or_never(), None);
}
