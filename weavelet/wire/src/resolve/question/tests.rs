use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use simple_dns::rdata::{CNAME, SRV};

use super::*;

fn name(text: &str) -> Name<'static> {
    Name::new(text).unwrap().into_owned()
}

fn question(text: &str, kind: TYPE) -> Question {
    Question { id: 7, name: name(text), kind }
}

fn reply(question: &Question, code: RCODE, answers: &[(&str, u32, RData<'static>)]) -> Vec<u8> {
    let asked = question.write().unwrap();
    let mut packet = Packet::parse(&asked).unwrap().into_reply();
    *packet.rcode_mut() = code;
    for (owner, ttl, data) in answers {
        packet.answers.push(ResourceRecord::new(name(owner), CLASS::IN, *ttl, data.clone()));
    }
    packet.build_bytes_vec_compressed().unwrap()
}

fn a(last: u8) -> RData<'static> {
    RData::A(Ipv4Addr::new(10, 0, 0, last).into())
}

fn alias(target: &str) -> RData<'static> {
    RData::CNAME(CNAME(name(target)))
}

fn srv(target: &str) -> RData<'static> {
    RData::SRV(SRV { priority: 1, weight: 2, port: 3, target: name(target) })
}

#[test]
fn aliases_are_followed_in_any_order_and_case_and_shorten_the_ttl() {
    let asked = question("web.test", TYPE::A);
    let answers = [
        ("c.test", 60, a(1)),
        ("other.test", 60, a(2)),
        ("b.test", 5, alias("C.test")),
        ("WEB.test", 30, alias("b.test")),
    ];
    let (ttl, data) = (Duration::from_secs(5), Data::Address([10, 0, 0, 1].into()));
    let read = |answers| asked.read(&reply(&asked, RCODE::NoError, answers)).unwrap();
    assert_eq!(read(&answers), Reply::Records(vec![Record { ttl, data }]));
    assert_eq!(read(&answers[1..]), Reply::Alias(name("c.test"), ttl));
    assert_eq!(read(&answers[..3]), Reply::Records(Vec::new()));
    let elsewhere = reply(&asked, RCODE::NameError, &answers[1..]);
    assert_eq!(asked.read(&elsewhere), Some(Reply::Alias(name("c.test"), ttl)));
    let circle = [("web.test", 5, alias("web.test"))];
    assert_eq!(read(&circle), Reply::Alias(name("web.test"), ttl));
}

#[test]
fn only_a_reply_to_this_very_question_counts() {
    let asked = question("web.test", TYPE::A);
    let others = [
        Question { id: 8, ..question("web.test", TYPE::A) },
        question("db.test", TYPE::A),
        question("web.test", TYPE::AAAA),
    ];
    for code in [RCODE::NoError, RCODE::NameError, RCODE::Refused] {
        for other in &others {
            assert_eq!(asked.read(&reply(other, code, &[("web.test", 1, a(1))])), None);
        }
    }
    assert_eq!(asked.read(&asked.write().unwrap()), None);
}

#[test]
fn a_missing_name_has_no_records_and_any_other_code_is_a_failure() {
    let asked = question("web.test", TYPE::A);
    let read = |code| asked.read(&reply(&asked, code, &[]));
    assert_eq!(read(RCODE::NameError), Some(Reply::Records(Vec::new())));
    assert_eq!(read(RCODE::ServerFailure), Some(Reply::Failed(RCODE::ServerFailure)));
    let bare_header = |code| [0, 7, 0x80, code, 0, 0, 0, 0, 0, 0, 0, 0];
    assert_eq!(asked.read(&bare_header(5)), Some(Reply::Failed(RCODE::Refused)));
    let with_the_questions_counts = [0, 7, 0x81, 5, 0, 1, 0, 0, 0, 0, 0, 1];
    assert_eq!(asked.read(&with_the_questions_counts), Some(Reply::Failed(RCODE::Refused)));
    assert_eq!(asked.read(&bare_header(0)), None);
    assert_eq!(asked.read(&bare_header(3)), None);
}

#[test]
fn a_server_may_rewrite_the_ttl_of_the_edns_record_too() {
    let asked = question("web.test", TYPE::A);
    let plain = reply(&asked, RCODE::NoError, &[("web.test", 30, a(1))]);
    let mut with_edns = [&plain[..], &[0, 0, 41, 4, 208, 0, 0, 0, 30, 0, 0]].concat();
    with_edns[11] = 1;
    assert!(Packet::parse(&with_edns).unwrap().opt().is_some());
    assert_eq!(asked.read(&with_edns), asked.read(&plain));
}

#[test]
fn a_reply_that_was_cut_within_a_record_is_truncated() {
    let asked = question("web.test", TYPE::A);
    let mut message = reply(&asked, RCODE::NoError, &[("web.test", 1, a(1))]);
    message.pop();
    assert_eq!(asked.read(&message), None);
    message[2] |= 2;
    assert_eq!(asked.read(&message), Some(Reply::Truncated));
}

#[test]
fn a_target_is_a_full_name_on_one_line() {
    let target = |text| match Data::of(&srv(text)) {
        Some(Data::Service(service)) => service.target,
        other => panic!("{other:?}"),
    };
    assert_eq!(target("host.test").as_deref(), Some("host.test."));
    assert_eq!(target("."), None);
    assert!(!target("a\nb.test").unwrap().contains('\n'));
}

#[test]
fn reserved_names_need_no_server() {
    let count = |text, kind| question(text, kind).reserved().map(|records| records.len());
    assert_eq!(count("db.LocalHost.", TYPE::AAAA), Some(1));
    assert_eq!(count("db.localhost.", TYPE::SRV), Some(0));
    assert_eq!(count("db.invalid.", TYPE::A), Some(0));
    assert_eq!(count("invalid.test.", TYPE::A), None);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4096, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_reply_gives_no_more_records_than_it_had_and_none_of_another_type(
        changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..6),
        cut in prop::option::weighted(0.2, any::<prop::sample::Index>()),
    ) {
        let asked = question("_web._tcp.test", TYPE::SRV);
        let answers = [
            ("_web._tcp.test", 1, alias("b.test")),
            ("b.test", 1, srv("c.test")),
            ("b.test", 1, a(1)),
        ];
        let mut message = reply(&asked, RCODE::NoError, &answers);
        for (place, byte) in changes {
            *place.get_mut(&mut message) = byte;
        }
        message.truncate(cut.map_or(usize::MAX, |cut| cut.index(message.len())));
        if let Some(Reply::Records(records)) = asked.read(&message) {
            prop_assert!(records.len() <= 1);
            prop_assert!(records.iter().all(|record| matches!(record.data, Data::Service(_))));
        }
    }
}
