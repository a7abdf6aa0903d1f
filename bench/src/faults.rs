//! What a sick replica and overload cost, with the tests' probe as the app.

use std::time::{Duration, Instant};

use harness::{Clients, Load, Site};
use serde_json::Value;

use crate::results::{Results, quantile};

/// Requests are counted from so long after a fault has begun…
const GRACE: Duration = Duration::from_secs(2);
/// …for so long.
const WINDOW: Duration = Duration::from_secs(10);
/// The calls a second that the probe answers when each holds one of its four slots for 20 ms.
const CAPACITY: usize = 200;

pub(crate) fn round(results: &mut Results) {
    for (illness, count) in [("fail", 8), ("slow", 1), ("hang", 8), ("hang", 1)] {
        results.add(&format!("{illness}/{count}-callers"), sick_replica(illness, count));
    }
    results.add("overload", overload());
}

fn site(replicas: &[&str]) -> Site {
    let mut topology = "[nodes.front]\naddress = 'localhost:<front>'\ncomponents = ['Main', 'Middle']\nlisteners.web = 'localhost:<web>'\n".to_owned();
    for name in replicas {
        topology +=
            &format!("[nodes.{name}]\naddress = 'localhost:<{name}>'\ncomponents = ['Back']\n");
    }
    Site::new("probe", "", &topology)
}

fn sick_replica(illness: &str, count: usize) -> [(&'static str, f64); 2] {
    let site = site(&["b1", "b2", "b3"]);
    let [front, _b1, _b2, _b3] = site.start(["front", "b1", "b2", "b3"]);
    site.settle();
    let clients = Clients { count, pause: Duration::ZERO, keep_connections: true };
    let load = Load::of(clients, &site.address("web"), "/work?sleep=10&timeout=1000");
    load.go_on(200);

    site.write("state/ill-b1", illness);
    let counted_from = Instant::now() + GRACE;
    std::thread::sleep(GRACE + WINDOW);
    std::fs::remove_file(site.path("state/ill-b1")).expect("it has just been written");
    let recovered = Instant::now();
    if front.log().contains("ejected") {
        front.wait_for("is back in use");
    }
    let return_time = recovered.elapsed();

    let responses =
        load.outcomes().into_iter().map(|(_, outcome)| outcome.expect("the front answers"));
    let counted =
        responses.filter(|response| (counted_from..recovered).contains(&response.times[0]));
    let is_bad = counted.map(|response| {
        response.status != 200 || response.times[1] - response.times[0] > Duration::from_millis(250)
    });
    [("bad_percent", percent(is_bad)), ("back_after_s", return_time.as_secs_f64())]
}

fn overload() -> [(&'static str, f64); 5] {
    let site = site(&["b1"]);
    let [_front, back] = site.start(["front", "b1"]);
    site.settle();
    let offer = |per_second: usize, time: Duration| -> Vec<Value> {
        let times = per_second * time.as_secs() as usize;
        let path = format!(
            "/work?pooled=true&sleep=20&timeout=1000&per_second={per_second}&times={times}"
        );
        serde_json::from_value(site.get(&path).json()).expect("there is an outcome for each call")
    };
    let millis = |calls: &[Value], kind: Option<&str>| -> Vec<f64> {
        let alike = calls.iter().filter(|call| call["outcome"]["kind"].as_str() == kind);
        alike.filter_map(|call| call["took"].as_f64()).collect()
    };

    offer(3 * CAPACITY, GRACE);
    let memory = back.kibibytes("RssAnon");
    let calls = offer(3 * CAPACITY, GRACE + WINDOW);
    let counted = &calls[3 * CAPACITY * GRACE.as_secs() as usize..];
    let growth = back.kibibytes("RssAnon") as f64 - memory as f64;
    let after = offer(CAPACITY / 4, Duration::from_secs(1));
    [
        ("answered_percent", 300.0 * millis(counted, None).len() as f64 / counted.len() as f64),
        (
            "late_percent",
            percent(counted.iter().map(|call| call["outcome"]["kind"] == "deadline_exceeded")),
        ),
        ("refusal_p99_ms", quantile(&millis(counted, Some("overloaded")), 0.99)),
        ("growth_kib", growth),
        ("after_p50_ms", quantile(&millis(&after, None), 0.5)),
    ]
}

fn percent(flags: impl Iterator<Item = bool>) -> f64 {
    let flags: Vec<bool> = flags.collect();
    100.0 * flags.iter().filter(|&&flag| flag).count() as f64 / flags.len() as f64
}
