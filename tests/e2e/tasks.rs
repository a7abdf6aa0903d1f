//! Release tasks, `weaver task`, and the app's own flags and variables.

use harness::{Output, Process, Signal, Site, assert_has};

use crate::{THREE, await_journal, probe};

const UP: &str = "up weaver.toml topology.toml";
const TASK: &str = "task weaver.toml topology.toml";

fn with_tasks(config: &str) -> Site {
    let topology = THREE
        .replace("[nodes.middle]", "[nodes.middle]\ntasks = ['migrate']\nenv = ['PLACE=middle']");
    probe(
        &format!("args = ['tasks', 'timer']\n{config}"),
        &topology.replace("[\"Back\"]", "['Back', 'Timer']"),
    )
}

#[test]
fn a_release_task_ends_before_any_node_starts_however_long_it_takes() {
    let site = with_tasks("env = ['MIGRATE=1200']");
    site.write("topology.toml", &(site.read("topology.toml") + "[limits]\ncall_timeout = '300ms'"));
    let up = site.spawn(UP);
    up.wait_for("ready: 3 nodes");
    await_journal(&site, "timer on default");
    assert_eq!(
        site.read("state/journal"),
        "pool opened\nmigrating on middle\nmigrated\ntimer on default\n"
    );
    up.stop().ok();
}

#[test]
fn a_release_task_that_fails_shows_its_output_and_starts_nothing() {
    let site =
        with_tasks("env = ['MIGRATE=fail']\n[single]\nlisteners.web.address = 'localhost:0'");
    let alone = || {
        let mut program = site.program(harness::binary("probe"));
        program.arg("tasks").env("SERVICEWEAVER_CONFIG", "weaver.toml").env("MIGRATE", "fail");
        Output::of(&mut program)
    };
    for output in [
        site.weaver(UP),
        site.weaver("multi deploy weaver.toml"),
        site.weaver("single deploy weaver.toml"),
        alone(),
    ] {
        let all = format!("{}{}", output.stdout, output.stderr);
        output.ends(1, &["the task `migrate` failed: told to fail"]);
        assert!(all.contains("the table is there already") && !all.contains("starting "), "{all}");
    }
}

#[test]
fn a_release_task_never_runs_beside_itself() {
    let site = with_tasks("env = ['MIGRATE=700']");
    for run in [(); 3].map(|()| site.spawn(&format!("{TASK} migrate"))) {
        run.wait().ok();
    }
    assert_eq!(
        site.read("state/journal"),
        "pool opened\nmigrating on middle\nmigrated\n".repeat(3)
    );
}

#[test]
fn an_interrupted_task_has_not_succeeded() {
    let site = with_tasks("env = ['MIGRATE=600000']");
    for command in [format!("{TASK} migrate"), UP.to_owned()] {
        site.write("state/journal", "");
        let running = site.spawn(&command);
        await_journal(&site, "migrating on middle");
        running.signal(Signal::INT);
        assert!(!running.wait().ends(1, &["interrupted"]).contains("starting "));
    }
}

#[test]
fn a_task_calls_the_running_deployment_and_starts_nothing_of_its_own() {
    let site = with_tasks("");
    site.write("topology.toml", &format!("tls.dir = 'pki'\n{}", site.read("topology.toml")));
    site.weaver("certs topology.toml").ok();
    site.weaver(&format!("{TASK} ask")).ends(1, &["no node is up"]);
    let _nodes = site.start(["back"]);
    await_journal(&site, "timer on default");
    // Only the operator's key is at hand.
    for node in ["front", "middle"] {
        std::fs::remove_file(site.path(&format!("pki/{node}.key"))).unwrap();
    }

    let asked = site.weaver(&format!("{TASK} ask -- a --b"));
    assert_eq!(
        (asked.stderr.clone(), asked.ok()),
        (String::new(), "\"back\" [\"a\", \"--b\"]\n".to_owned())
    );
    site.weaver(&format!("{TASK} ask -- fail")).ends(1, &["the task `ask` failed: told to fail"]);
    site.weaver(&format!("{TASK} ask -- exit")).ends(7, &[]);
    site.weaver(&format!("{TASK} aks")).ends(2, &["did you mean `ask`"]);
    assert_eq!(site.read("state/journal"), "timer on default\n");
    assert_has(
        &site.weaver("describe weaver.toml").ok(),
        &["task migrate", "release", "task ask", "Back"],
    );

    site.write("topology.toml", &site.read("topology.toml").replace("'migrate'", "'migrat'"));
    site.weaver("check weaver.toml topology.toml")
        .ends(78, &["topology.toml:", "did you mean `migrate`"]);
}

#[test]
fn variables_come_from_the_file_the_environment_the_config_and_the_node_in_that_order() {
    let site = with_tasks(
        "env_file = '.env'\nenv = ['C=config', 'D=config']\n[Back]\napi_key = { env = 'KEY' }",
    );
    site.write(
        "topology.toml",
        &site.read("topology.toml").replace("[nodes.front]", "[nodes.front]\nenv = ['D=node']"),
    );
    site.weaver("check weaver.toml topology.toml --no-private-files").ok();
    site.exec("back")
        .wait()
        .ends(78, &[".env cannot be read", "weaver.toml:4", "--no-private-files"]);

    site.write(".env", "# a comment\nexport A='a $b'\nB=file\nC=file\nKEY=hunter2\n");
    let mut task = site.command(&format!("{TASK} variables -- A B C D"));
    assert_eq!(Output::of(task.env("B", "own").env("C", "own")).ok(), "a $b\nown\nconfig\nnode\n");
    let _back = site.start(["back"]);
    assert_eq!(
        crate::call(&site, "Back.settings", "{}").ok().replace([' ', '\n'], ""),
        r#"["",7]"#
    );

    // A reference sees the value that wins.
    site.write(".env", "\u{feff}KEY=a\r\nB=file\r\nC=file\r\nA=$B $C ${D}\r\n");
    assert_eq!(Output::of(&mut task).ok(), "own config node\nown\nconfig\nnode\n");
    site.weaver("check weaver.toml topology.toml").ok();

    site.write(".env", "A=1\nKEY=pa$hunter2\n");
    let expected = ["on line 2 of", "single quotes"];
    assert!(!site.exec("front").wait().ends(78, &expected).contains("hunter2"));
    site.weaver("check weaver.toml topology.toml").ends(78, &expected);
}

#[test]
fn a_reference_to_the_operators_shell_is_refused_for_hosts() {
    let site = with_tasks("env_file = '.env'");
    let render = || {
        Output::of(
            site.command("render systemd weaver.toml topology.toml --out units").env("MINE", "1"),
        )
    };
    site.write(".env", "A=${STATE_DIRECTORY}/db\nB=${MINE:-2}");
    render().ok();
    site.write(".env", "A=1\nB=${MINE}");
    render().ends(78, &["on line 2", "${MINE}", "nothing from this shell"]);
}

#[test]
fn a_secret_in_a_variable_is_delivered_to_a_unit_or_refused() {
    let render = "render systemd weaver.toml topology.toml --out units";
    with_tasks("[Back]\napi_key = { env = 'KEY' }").weaver(render).ends(78, &["KEY", "env_file"]);

    let site = with_tasks("[Back]\napi_key = { env = 'PLACE' }");
    site.weaver(render).ends(78, &["PLACE"]);
    let topology = site.read("topology.toml");
    site.write(
        "topology.toml",
        &topology.replace("[nodes.back]", "[nodes.back]\nenv = ['PLACE=a']"),
    );
    site.weaver(render).ok();

    let site = with_tasks("env_file = '.env'\n[Back]\napi_key = { env = 'KEY' }");
    site.write(".env", "KEY=hunter2\n");
    let rendered = site.weaver(render);
    assert_has(&rendered.stderr, &["systemctl start weaver-probe.migrate.task.service"]);
    let units: String = rendered.ok().lines().map(|unit| site.read(unit)).collect();
    assert!(units.contains("LoadCredential=env-file:") && !units.contains("hunter2"), "{units}");
}

#[test]
fn a_main_that_needs_a_variable_can_describe_itself_first() {
    let check = |args: &str| {
        probe(&format!("args = [{args}]"), THREE).weaver("check weaver.toml topology.toml")
    };
    check("'demanding'").ends(78, &["DATABASE_URL is required", "describe_if_asked()"]);
    check("'described', 'demanding'").ok();
}

#[test]
fn a_binary_that_was_given_no_config_says_so() {
    let site = probe("[Outside]\nwith = 'axum'", THREE);
    let alone = Process::spawn(site.program(harness::binary("probe")).arg("servers"));
    alone.wait().ends(78, &["`with`", "SERVICEWEAVER_CONFIG=weaver.toml"]);
}

#[test]
fn a_task_reaches_an_app_that_a_deployer_runs() {
    let site = with_tasks("");
    let running = site.spawn("single deploy weaver.toml");
    running.wait_for("ready: 1 node");
    assert_eq!(site.weaver("single task weaver.toml ask -- a").ok(), "\"single\" [\"a\"]\n");
    running.stop().ok();
}
