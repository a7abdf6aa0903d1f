//! Mixed faults from a seed. `WEAVER_SOAK_ROUNDS` and `WEAVER_SOAK_SEED` make it longer or another.

use harness::{Load, Signal, eventually};

use crate::{REPLICATED, probe};

#[test]
fn mixed_faults_give_no_wrong_answer_and_leak_nothing() {
    let number = |name: &str, default: u64| {
        std::env::var(name).map_or(default, |text| text.parse().unwrap())
    };
    let (rounds, mut random) =
        (number("WEAVER_SOAK_ROUNDS", 24), fastrand::Rng::with_seed(number("WEAVER_SOAK_SEED", 1)));
    let site = probe("", &format!("{REPLICATED}[tls]\ndir = 'pki'"));
    site.weaver("certs topology.toml").ok();
    let ([front], mut replicas) = (site.start(["front"]), Vec::from(site.start(["b1", "b2"])));
    let load = Load::start(&site.address("web"), "/relay?sleep=3&hardy=true&user={n}");

    let mut faults = |rounds: u64| {
        for _ in 0..rounds {
            let index = random.usize(..2);
            let (name, replica) = (["b1", "b2"][index], replicas.remove(index));
            let restarted = || site.exec(name);
            let replica = match random.u8(..15) {
                0..4 => (drop(replica), restarted()).1,
                4..8 => (replica.stop().ok(), restarted()).1,
                8 => {
                    replica.signal(Signal::STOP);
                    load.go_on(20);
                    replica.signal(Signal::CONT);
                    replica
                }
                illness @ 9..12 => {
                    let file = format!("state/ill-{name}");
                    site.write(&file, ["slow", "fail", "hang"][usize::from(illness - 9)]);
                    let calls = Load::start(&site.address("web"), "/hasty?user={n}");
                    calls.go_on(100);
                    std::fs::remove_file(site.path(&file)).unwrap();
                    for (n, outcome) in calls.outcomes() {
                        let (answer, user) = (outcome.unwrap().json(), n.to_string());
                        assert!(answer["error"].is_string() || answer[1]["user"] == user);
                    }
                    replica
                }
                12 => {
                    site.get("/hasty?pooled=true&sleep=20&times=600&per_second=1200");
                    replica
                }
                _ => (site.get("/work?sleep=9000&abandon=20&times=200"), replica).1,
            };
            replicas.insert(index, replica);
            site.settle();
            load.go_on(10);
        }
        (front.kibibytes("RssAnon"), front.descriptors())
    };
    // The first rounds fill the allocator's and the connections' buffers.
    let (memory, descriptors) = faults(rounds / 2);
    let (later, _) = faults(rounds);
    for (n, outcome) in load.outcomes() {
        assert_eq!(outcome.unwrap().json()[2]["user"], n.to_string());
    }
    eventually("the descriptors are back", || front.descriptors() <= descriptors);
    println!(
        "{memory} KiB, then {later} KiB; {descriptors} descriptors, then {}",
        front.descriptors()
    );
    // The node's recent logs and spans may grow to 4 MiB.
    assert!(later < memory + 6 * 1024, "memory grew from {memory} KiB to {later} KiB");
}
