//! The manual's ways of taking the shop to three hosts, with its commands as they are written.

use harness::manual::shown;
use harness::{Output, Process, Shopper, Site, assert_has, eventually, http, root};

use crate::{copy, on, partition, site};

const HOSTS: [&str; 3] = ["h1", "h2", "h3"];

/// A site with the directory `site` that the guide has its reader fill.
pub(crate) fn gather() -> Site {
    let site = site(&[]);
    site.write("checkout/README.md", "");
    for dir in ["examples", "ansible"] {
        std::os::unix::fs::symlink(root().join(dir), site.path("checkout").join(dir)).unwrap();
    }
    let script = shown("deploying.md", "mkdir ../site");
    site.follow(&format!("cd checkout\n{script}strip weaver shop")).ok();
    site
}

fn start(site: &Site, script: &str) -> Process {
    site.shell(&format!("cd site\nPATH=$PWD:$PATH\n{script}"))
}

pub(crate) fn follow(site: &Site, script: &str) -> Output {
    println!("{script}");
    start(site, script).wait_up_to(6 * harness::PATIENCE)
}

pub(crate) fn edit(site: &Site, name: &str, from: &str, to: &str) {
    let path = format!("site/{name}");
    site.write(&path, &site.read(&path).replace(from, to));
}

#[track_caller]
pub(crate) fn assert_sells(total: &str) {
    eventually("it answers", || http::get("h1:80", "/").is_ok());
    let shopper = Shopper::new("h1:80", 1);
    assert_has(&shopper.get(&shopper.buy()).body, &["on its way", total]);
}

#[test]
fn the_shop_is_deployed_upgraded_taken_back_and_removed() {
    let site = gather();
    edit(&site, "weaver.toml", "[serviceweaver]", "[serviceweaver]\nrollout = '1s'");
    let first = follow(&site, &shown("deploying.md", "weaver status")).ok();
    assert_sells("EUR 32.95");

    edit(&site, "weaver.toml", "495", "595");
    follow(&site, &shown("rollouts.md", "--strategy rolling")).ok();
    assert_sells("EUR 33.95");
    let first = first.split_whitespace().find(|word| word.len() == 12).unwrap();
    follow(&site, &shown("rollouts.md", "3fa9c1").replace("3fa9c1", &first[..6])).ok();
    assert_sells("EUR 32.95");

    partition("h2", true);
    follow(&site, &shown("rollouts.md", "--without")).ok();
    assert_sells("EUR 33.95");
    partition("h2", false);
    follow(&site, &shown("certificates.md", "--new-authority")).ok();

    let said = follow(&site, &shown("deploying.md", "--dry-run")).ok();
    assert_has(&said, &["nothing to do", "current", "is live", "removed"]);
    assert_eq!(HOSTS.map(|host| on(host, "ls /opt/weaver")), ["", "", "shop.owner"]);
}

#[test]
fn the_shop_is_deployed_by_the_installed_collection() {
    let site = gather();
    site.follow(&format!("cd checkout\n{}", shown("ansible/README.md", "ansible-galaxy"))).ok();
    follow(&site, &shown("ansible/README.md", "ansible-playbook")).ok();
    assert_sells("EUR 32.95");
}

#[test]
fn the_shop_runs_over_ssh_and_by_hand_and_under_systemd() {
    let site = gather();
    let up = start(&site, &shown("deploying.md", "--ssh"));
    up.wait_within(3 * harness::PATIENCE, "ready: ");
    assert_sells("EUR 32.95");
    up.stop().ok();

    follow(&site, &shown("certificates.md", "weaver certs")).ok();
    HOSTS.iter().for_each(|host| copy(&site, "-C site .", host, "/opt/shop"));
    let mut nodes = Vec::new();
    for line in shown("deploying.md", "weaver exec").lines() {
        let (command, comment) = line.split_once('#').unwrap();
        // With a terminal, a node stops when ssh goes.
        let script = format!("cd /opt/shop; PATH=$PWD:$PATH; exec {command}");
        let hosts = HOSTS.iter().filter(|host| comment.contains(*host));
        nodes.extend(
            hosts.map(|host| Process::spawn(site.program("ssh").args(["-tt", host, &script]))),
        );
    }
    assert_sells("EUR 32.95");
    drop(nodes);

    let units = shown("deploying.md", "systemctl enable");
    for host in HOSTS {
        eventually("its nodes have stopped", || {
            !on(host, "cat /proc/[0-9]*/comm; true").contains("shop")
        });
        on(host, &units.replace("h1", host));
    }
    assert_sells("EUR 32.95");
    assert_eq!(on("h1", "systemctl is-active weaver-shop.front.service"), "active");
}

#[test]
fn a_fresh_clone_deploys_with_encrypted_secrets_and_no_key_of_the_authority() {
    let site = gather();
    edit(&site, "weaver.toml", "[serviceweaver]", "[serviceweaver]\nrollout = '1s'");
    follow(&site, "weaver deploy weaver.toml topology.toml").ok();
    follow(&site, &shown("ci.md", "age-keygen")).ok();
    let page = std::fs::read_to_string(root().join("docs/guides/ci.md")).unwrap();
    let setting = harness::manual::listings(&page, "toml")[0].1.lines().last().unwrap();
    edit(&site, "weaver.toml", "api_key = { file = \"payment.key\" }", setting);
    edit(&site, "weaver.toml", "495", "595");
    let commit = "git init -q; git add *.toml *.age; git -c user.name=a -c user.email=a@b.test commit -qm one";
    let commit = follow(
        &site,
        &format!("{commit}; git clone -q . ../job; cp shop ../job; git rev-parse --short HEAD"),
    )
    .ok();

    let job = format!(
        "export AGE_KEY=$(<ci.key) HOME=$PWD/../home TMPDIR=$PWD/../tmp; mkdir $HOME $TMPDIR; cd ../job\n{}",
        shown("ci.md", "--label")
    );
    site.write("job.sh", &job);
    follow(&site, "setsid -w bash -e ../job.sh </dev/null").ok();
    assert_sells("EUR 33.95");
    assert!(!site.path("job/pki/ca.key").exists() && !site.path("job/pki/operator.key").exists());
    follow(&site, "! grep -rlFf payment.key ../job ../home ../tmp --exclude=shop").ok();
    assert_has(&follow(&site, "weaver releases weaver.toml topology.toml").ok(), &[commit.trim()]);
    let again = follow(&site, "weaver deploy weaver.toml topology.toml").ok();
    assert_has(&again, &["nothing to do"]);
}
