//! The components that do the work.

use std::io::Write;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use weavelet::metrics::{Counter, Labels};
use weavelet::{CallContext, Config, Error, NodeInfo, Ref, Result, Secret, async_trait};

/// What to do. Times are in milliseconds.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Job {
    sleep: u64,
    block: u64,
    spin: u64,
    hoard: usize,
    panic: bool,
    fail: bool,
    abort: bool,
    /// Is spared the illness of its node.
    hardy: bool,
    /// Sleeps in one of four slots, as if it held a connection from a pool.
    pooled: bool,
    /// Notes in the journal when the job begins, and whether it ends or is dropped.
    token: Option<String>,
    log: Option<String>,
    print: Option<String>,
    /// Exits with this code.
    exit: Option<i32>,
}

/// One hop's account of a call.
#[derive(Serialize, Deserialize)]
pub(crate) struct Stamp {
    node: String,
    id: String,
    pid: u32,
    version: String,
    user: Option<String>,
    millis_left: Option<u128>,
}

impl Stamp {
    pub(crate) fn new(node: &NodeInfo) -> Self {
        let context = CallContext::current();
        Self {
            node: node.node().to_owned(),
            id: node.deployment_id().to_owned(),
            pid: std::process::id(),
            version: crate::VERSION.get().copied().unwrap_or_default().to_owned(),
            user: context.metadata("user").map(str::to_owned),
            millis_left: context
                .deadline()
                .map(|deadline| deadline.saturating_duration_since(Instant::now()).as_millis()),
        }
    }
}

#[weavelet::interface]
pub(crate) trait Back {
    #[weavelet(retry)]
    async fn work(&self, job: &Job) -> Result<Stamp>;
    #[weavelet(no_retry)]
    async fn once(&self, job: &Job) -> Result<Stamp>;
    #[weavelet(timeout = "200ms", retry)]
    async fn hasty(&self, job: &Job) -> Result<Stamp>;
    #[weavelet(route = (space, key), retry)]
    async fn owner(&self, space: u8, key: &str) -> Result<Stamp>;
    #[weavelet(retry)]
    async fn blob(&self, data: Vec<u8>, reply: usize) -> Result<Vec<u8>>;
    /// The setting `code`, and the length of the secret.
    #[weavelet(retry)]
    async fn settings(&self) -> Result<(String, usize)>;
    async fn write(&self, job: &Job) -> Result<Stamp>;
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Settings {
    /// `fail`, `panic` or `hang`.
    start: String,
    work: String,
    stop: String,
    sicken_after_ms: Option<u64>,
    code: String,
    api_key: Secret,
    spare_keys: Vec<Secret>,
    /// It is no secret, whatever its keys.
    hook: std::collections::BTreeMap<String, serde_json::Value>,
}

impl Settings {
    pub(crate) fn validate(&self) -> Result<()> {
        if self.code == "invalid" { Err(Error::msg("that code is not allowed")) } else { Ok(()) }
    }
}

async fn misbehave(how: &str) -> Result<()> {
    match how {
        "fail" => Err(Error::msg("told to fail")),
        "panic" => panic!("told to panic"),
        "hang" => std::future::pending().await,
        _ => Ok(()),
    }
}

/// Does as the file `ill-NODE` says, if there is one: `slow`, `fail` or `hang`.
async fn suffer(node: &NodeInfo) -> Result<()> {
    let path = node.state_dir()?.join(format!("ill-{}", node.node()));
    let illness = std::fs::read_to_string(path).unwrap_or_default();
    if illness == "slow" {
        tokio::time::sleep(Duration::from_millis(290)).await;
    }
    misbehave(&illness).await
}

pub(crate) fn note(node: &NodeInfo, line: &str) {
    let append = || -> Result<()> {
        let mut journal = std::fs::File::options()
            .create(true)
            .append(true)
            .open(node.state_dir()?.join("journal"))?;
        Ok(journal.write_all(format!("{line}\n").as_bytes())?)
    };
    append().expect("cannot write the journal");
}

pub(crate) struct Worker {
    settings: Config<Settings>,
    node: NodeInfo,
    born: Instant,
}

#[weavelet::component(Back)]
impl Worker {
    async fn start(settings: Config<Settings>, node: NodeInfo) -> Result<Self> {
        tracing::info!(key = ?settings.spare_keys.first().unwrap_or(&settings.api_key), "starting Back");
        misbehave(&settings.start).await?;
        Ok(Self { settings, node, born: Instant::now() })
    }

    async fn health(&self) -> Result<()> {
        let is_due = self
            .settings
            .sicken_after_ms
            .is_some_and(|millis| self.born.elapsed().as_millis() >= millis.into());
        let is_told = self.node.state_dir()?.join(format!("sick-{}", self.node.node())).exists();
        if is_due || is_told { Err(Error::msg("told to be sick")) } else { Ok(()) }
    }

    async fn stop(&self) -> Result<()> {
        tracing::info!("stopping Back");
        misbehave(&self.settings.stop).await
    }
}

#[derive(Labels)]
struct Logged {
    text: String,
}

static LOGGED: Counter<Logged> = Counter::new("probe_logged", "Jobs that logged.");

struct Noted<'a>(&'a NodeInfo, &'a str, &'a str);

impl Drop for Noted<'_> {
    fn drop(&mut self) {
        note(self.0, &format!("{} {}", self.2, self.1));
    }
}

#[inline(never)]
fn spin_for(time: Duration) {
    let (start, mut sum) = (Instant::now(), 0u64);
    while start.elapsed() < time {
        (0..10_000).for_each(|n| sum = std::hint::black_box(sum.wrapping_add(n)));
    }
}

#[inline(never)]
fn hoard(bytes: usize) {
    std::hint::black_box(vec![1u8; bytes].leak());
}

#[async_trait]
impl Back for Worker {
    async fn work(&self, job: &Job) -> Result<Stamp> {
        let stamp = Stamp::new(&self.node);
        let mut noted = job.token.as_deref().map(|token| {
            note(&self.node, &format!("began {token}"));
            Noted(&self.node, token, "dropped")
        });
        if let Some(text) = &job.log {
            tracing::error!(user = stamp.user, "{text}");
            LOGGED.with(&Logged { text: text.chars().take(64).collect() }).inc();
        }
        tracing::debug!("at work");
        job.print.iter().for_each(|text| println!("{text}"));
        if let Some(code) = job.exit {
            std::process::exit(code);
        }
        if job.abort {
            std::process::abort();
        }
        if !job.hardy {
            suffer(&self.node).await?;
        }
        static POOL: Semaphore = Semaphore::const_new(4);
        let _slot = if job.pooled { Some(POOL.acquire().await?) } else { None };
        if job.sleep > 0 {
            tokio::time::sleep(Duration::from_millis(job.sleep)).await;
        }
        std::thread::sleep(Duration::from_millis(job.block));
        spin_for(Duration::from_millis(job.spin));
        hoard(job.hoard);
        noted.iter_mut().for_each(|noted| noted.2 = "ended");
        misbehave(if job.panic {
            "panic"
        } else if job.fail {
            "fail"
        } else {
            &self.settings.work
        })
        .await?;
        Ok(stamp)
    }

    async fn once(&self, job: &Job) -> Result<Stamp> {
        self.work(job).await
    }

    async fn write(&self, job: &Job) -> Result<Stamp> {
        self.work(job).await
    }

    async fn hasty(&self, job: &Job) -> Result<Stamp> {
        self.work(job).await
    }

    async fn owner(&self, _: u8, _: &str) -> Result<Stamp> {
        suffer(&self.node).await.map(|()| Stamp::new(&self.node))
    }

    async fn blob(&self, data: Vec<u8>, reply: usize) -> Result<Vec<u8>> {
        Ok(vec![data.last().copied().unwrap_or(0); reply])
    }

    async fn settings(&self) -> Result<(String, usize)> {
        Ok((self.settings.code.clone(), self.settings.api_key.expose().len()))
    }
}

#[weavelet::interface]
pub(crate) trait Middle {
    #[weavelet(retry)]
    async fn relay(&self, job: Job) -> Result<Vec<Stamp>>;
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct RelaySettings {
    start: String,
    stop: String,
    call_at_start: bool,
}

pub(crate) struct Relay {
    back: Ref<dyn Back>,
    settings: Config<RelaySettings>,
    node: NodeInfo,
}

#[weavelet::component(Middle)]
impl Relay {
    async fn start(
        back: Ref<dyn Back>,
        settings: Config<RelaySettings>,
        node: NodeInfo,
    ) -> Result<Self> {
        tracing::info!("starting Middle");
        misbehave(&settings.start).await?;
        if settings.call_at_start {
            back.work(&Job::default()).await?;
        }
        Ok(Self { back, settings, node })
    }

    async fn stop(&self) -> Result<()> {
        tracing::info!("stopping Middle");
        misbehave(&self.settings.stop).await
    }
}

#[async_trait]
impl Middle for Relay {
    async fn relay(&self, job: Job) -> Result<Vec<Stamp>> {
        Ok(vec![Stamp::new(&self.node), self.back.work(&job).await?])
    }
}
