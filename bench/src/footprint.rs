//! What nodes cost when they do nothing, how that grows, and how long an app takes to build.

use std::time::{Duration, Instant};

use harness::{Process, Site, cpu_of, eventually};

use crate::results::Results;

fn mebibytes(process: &Process) -> f64 {
    process.kibibytes("VmRSS") as f64 / 1024.0
}

pub(crate) fn round(window: Duration, results: &mut Results) {
    for nodes in [3, 10, 100] {
        let steps = (1..nodes).map(|n| {
            format!(
                "nodes.n{n} = {{ address = 'localhost:<{n}>', components = ['Odd', 'Even'] }}\n"
            )
        });
        let front = "nodes.n0 = { address = 'localhost:<0>', components = ['Main'], listeners.collatz = 'localhost:<web>' }\n";
        let site = Site::new("collatz", "", &(front.to_owned() + &steps.collect::<String>()));

        let start = Instant::now();
        let processes: Vec<Process> =
            (0..nodes).rev().map(|n| site.exec(&format!("n{n}"))).collect();
        let front = &processes[nodes - 1];
        while !harness::http::get(site.address("web"), "/?x=3")
            .is_ok_and(|answer| answer.body == "3\n10\n5\n16\n8\n4\n2\n1\n")
        {
            assert!(start.elapsed() < harness::PATIENCE, "collatz has not answered");
            std::thread::sleep(Duration::from_millis(1));
        }
        let first_answer = start.elapsed();
        eventually("all are connected", || {
            front.log().matches("connected to").count() >= nodes - 1
        });
        let start_cpu: Duration = processes.iter().map(|process| cpu_of(process.pid())).sum();

        let before = cpu_of(front.pid());
        std::thread::sleep(2 * window);
        let idle = cpu_of(front.pid()).saturating_sub(before).div_duration_f64(2 * window);
        let figures = [
            ("first_answer_ms", first_answer.as_secs_f64() * 1e3),
            ("start_cpu_ms", start_cpu.as_secs_f64() * 1e3),
            ("front_mib", mebibytes(front)),
            ("back_mib", mebibytes(&processes[0])),
            ("front_idle_cpu_percent", idle * 100.0),
        ];
        results.add(&format!("nodes/{nodes}"), figures);
    }
}

pub(crate) fn cold_build(results: &mut Results) {
    let (target, start) = (Site::empty(), Instant::now());
    let mut cargo = harness::cargo();
    cargo.args(["build", "--offline", "-p", "hello", "--target-dir"]).arg(target.path("target"));
    Process::spawn(&mut cargo).wait_up_to(Duration::from_secs(1800)).ok();
    results.add("build/hello", [("seconds", start.elapsed().as_secs_f64())]);
}
