//! What the binary's arguments add to the app.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use weavelet::intercept::{RateLimit, Side};
use weavelet::metrics::Gauge;
use weavelet::{App, NodeInfo, Ref, Result, Shutdown};

use crate::back::{Back, Worker, note};
use crate::{failover, feed, jobs, servers};

pub(crate) fn add(app: App, argument: &str) -> App {
    match argument {
        "timer" => app.add::<Ticker>(),
        "feeds" => app.add::<feed::Source>().add::<feed::Subscriber>(),
        "tasks" => jobs::add_tasks(app),
        "schedule" => app.add::<jobs::Reporter>().add::<jobs::Book>(),
        "billing" => app.add::<jobs::Biller>(),
        "failover" => app.add::<failover::Leased>().add::<failover::Gate>(),
        "blind" => app.add::<Directory>().add::<Operator>(),
        "servers" => app.add::<servers::Server>(),
        "forgetful" => app.add::<Registry>(),
        "described" => app.describe_if_asked(),
        "demanding" => {
            eprintln!("DATABASE_URL is required");
            std::process::exit(2)
        }
        "subscriber" => tracing::subscriber::set_global_default(tracing_subscriber::registry())
            .map(|()| app)
            .expect("none is set"),
        "logger" => log::set_logger(&OwnLogger).ok().map(|()| app).expect("none is set"),
        "gauges" => {
            static SCRAPES: Gauge = Gauge::new("probe_scrapes", "Hangs at the third.");
            static BROKEN: Gauge = Gauge::new("probe_broken", "Panics.");
            BROKEN.read_with(|| panic!("told to panic"));
            SCRAPES.read_with(|| {
                while SCRAPES.get() >= 2.0 {
                    std::thread::park();
                }
                SCRAPES.get() + 1.0
            });
            app
        }
        "mail" => app.add::<crate::mail::Inbox>().add::<crate::mail::Postman>(),
        "cycle" => app.add::<Hen>().add::<Shell>(),
        "missing" => app.add::<Hen>(),
        "twice" => app.add::<Worker>(),
        "namesake" => app.add::<Namesake>(),
        "closed" => {
            app.intercept_component::<dyn Back>(Side::Serving, RateLimit::new(0, Duration::MAX))
        }
        "whoami" => {
            let user = std::fs::metadata("/proc/self").map(|own| own.uid());
            // Only a test that wants to know makes this file.
            let users = std::fs::File::options().append(true).open("/dev/shm/users");
            let _ = users.and_then(|mut users| writeln!(users, "{}", user?));
            app
        }
        _ => panic!("no such argument: {argument}"),
    }
}

struct OwnLogger;

impl log::Log for OwnLogger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        false
    }

    fn log(&self, _: &log::Record<'_>) {}

    fn flush(&self) {}
}

#[derive(serde::Serialize, serde::Deserialize)]
struct User {
    #[serde(default, skip_serializing)]
    password_hash: String,
}

#[weavelet::interface]
trait Users {
    async fn hash_of(&self, user: User) -> Result<String>;
}

#[derive(Default)]
struct Registry;

#[weavelet::component(Users)]
impl Registry {}

#[weavelet::async_trait]
impl Users for Registry {
    async fn hash_of(&self, user: User) -> Result<String> {
        Ok(user.password_hash)
    }
}

#[weavelet::interface]
trait Timer {}

struct Ticker(NodeInfo);

impl Timer for Ticker {}

#[weavelet::component(Timer, singleton)]
impl Ticker {
    async fn start(node: NodeInfo) -> Result<Self> {
        Ok(Self(node))
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        note(&self.0, &format!("timer on {}", self.0.deployment_id()));
        if std::env::var_os("TIMER_FAILS").is_some() {
            return Err(weavelet::Error::msg("the timer is told to fail"));
        }
        shutdown.await;
        // Long enough for another release to overlap with this one, if it could.
        tokio::time::sleep(Duration::from_millis(300)).await;
        note(&self.0, &format!("timer off {}", self.0.deployment_id()));
        Ok(())
    }
}

macro_rules! needing {
    ($type:ident: $interface:ident needs $other:ident) => {
        #[weavelet::interface]
        trait $interface {}

        struct $type;

        impl $interface for $type {}

        #[weavelet::component($interface)]
        impl $type {
            async fn start(_other: Ref<dyn $other>) -> Result<Self> {
                Ok(Self)
            }
        }
    };
}

needing!(Hen: Chicken needs Egg);
needing!(Shell: Egg needs Chicken);

#[weavelet::interface(name = "other::Back")]
trait OtherBack {}

#[derive(Default)]
struct Namesake;

impl OtherBack for Namesake {}

#[weavelet::component(OtherBack)]
impl Namesake {}

/// Nothing tells its variants apart.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(untagged)]
enum Contact {
    Email(String),
    Phone(String),
}

#[weavelet::interface]
trait Contacts {
    async fn find(&self) -> Result<Vec<Contact>>;
}

#[derive(Default)]
struct Directory;

#[weavelet::component(Contacts)]
impl Directory {}

#[weavelet::async_trait]
impl Contacts for Directory {
    async fn find(&self) -> Result<Vec<Contact>> {
        Ok(Vec::new())
    }
}

#[weavelet::interface]
trait Switchboard {}

struct Operator;

impl Switchboard for Operator {}

#[weavelet::component(Switchboard)]
impl Operator {
    async fn start(_contacts: Ref<dyn Contacts>) -> Result<Self> {
        Ok(Self)
    }
}
