//! The simulator finds a bank's double deposit, and passes the bank once it is mended.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use weavelet::simulation::{Random, Simulation, Workload, World};
use weavelet::{App, Lease, Local, Ref, Result, async_trait};

#[weavelet::interface]
trait Bank {
    /// The bug: a retry pays in again.
    #[weavelet(retry)]
    async fn deposit(&self, amount: u64) -> Result<()>;
    /// One cure: never send it twice.
    async fn deposit_once(&self, amount: u64) -> Result<()>;
    /// The other: make a second copy harmless.
    #[weavelet(retry)]
    async fn deposit_slip(&self, slip: u64, amount: u64) -> Result<()>;
    #[weavelet(retry)]
    async fn balance(&self) -> Result<u64>;
    /// A second copy is harmless, unless it comes after the next.
    #[weavelet(retry)]
    async fn set(&self, balance: u64) -> Result<()>;
}

/// Stands for the database that the replicas share.
#[derive(Default)]
struct Ledger {
    balance: AtomicU64,
    slips: Mutex<BTreeSet<u64>>,
}

struct Teller(Local<Ledger>);

#[weavelet::component(Bank)]
impl Teller {
    async fn start(ledger: Local<Ledger>) -> Result<Self> {
        Ok(Self(ledger))
    }
}

#[async_trait]
impl Bank for Teller {
    async fn deposit(&self, amount: u64) -> Result<()> {
        self.0.balance.fetch_add(amount, Relaxed);
        Ok(())
    }

    async fn deposit_once(&self, amount: u64) -> Result<()> {
        self.deposit(amount).await
    }

    async fn deposit_slip(&self, slip: u64, amount: u64) -> Result<()> {
        if self.0.slips.lock().insert(slip) { self.deposit(amount).await } else { Ok(()) }
    }

    async fn set(&self, balance: u64) -> Result<()> {
        self.0.balance.store(balance, Relaxed);
        Ok(())
    }

    async fn balance(&self) -> Result<u64> {
        Ok(self.0.balance.load(Relaxed))
    }
}

/// `HOW` picks the method.
struct Deposits<const HOW: u8> {
    bank: Ref<dyn Bank>,
    sure: AtomicU64,
    possible: AtomicU64,
}

#[async_trait]
impl<const HOW: u8> Workload for Deposits<HOW> {
    type Op = u64;

    fn generate(random: &mut Random) -> u64 {
        random.range(1..100)
    }

    async fn start(world: &World) -> Result<Self> {
        Ok(Self { bank: world.get().await?, sure: 0.into(), possible: 0.into() })
    }

    async fn apply(&self, amount: u64) -> Result<()> {
        let slip = self.possible.fetch_add(amount, Relaxed);
        let result = match HOW {
            0 => self.bank.deposit(amount).await,
            1 => self.bank.deposit_once(amount).await,
            // A plain task does not belong to the operation.
            3 => {
                let bank = self.bank.clone();
                tokio::spawn(async move { bank.deposit(amount).await }).await?
            }
            _ => self.bank.deposit_slip(slip, amount).await,
        };
        self.sure.fetch_add(result.map_or(0, |()| amount), Relaxed);
        Ok(())
    }

    async fn check(&self) -> Result<()> {
        let (balance, allowed) =
            (self.bank.balance().await?, self.sure.load(Relaxed)..=self.possible.load(Relaxed));
        if allowed.contains(&balance) {
            Ok(())
        } else {
            Err(format!("the balance is {balance}, outside {allowed:?}").into())
        }
    }
}

fn bank() -> Simulation {
    Simulation::new(|| App::new().add::<Teller>().supply(Ledger::default()))
}

#[test]
fn the_double_deposit_is_found_shrunk_and_replayed() {
    let failure = bank().run::<Deposits<0>>().unwrap_err();
    println!("{failure}");
    let history = failure.history();
    assert!(
        history.len() <= 5
            && history.iter().filter(|event| event.contains("returns Ok")).count() == 2
    );
    harness::assert_has(
        &failure.to_string(),
        &["the balance is", &format!("WEAVER_SIM_SEED={}", failure.seed())],
    );
    assert_eq!(bank().seeds(failure.seed()..failure.seed() + 1).run::<Deposits<0>>(), Err(failure));
}

#[test]
fn the_environment_chooses_the_seed_and_a_mistyped_one_is_refused() {
    let test = "simulation::the_double_deposit_is_found_shrunk_and_replayed";
    let with_seed = |seed: &str| {
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", test, "--nocapture"]).env("WEAVER_SIM_SEED", seed);
        harness::Output::of(&mut command)
    };
    let later = bank().seeds(100..500).run::<Deposits<0>>().unwrap_err().seed();
    harness::assert_has(&with_seed(&later.to_string()).stdout, &[&format!("seed {later} fails")]);
    with_seed("1x").ends(101, &["WEAVER_SIM_SEED is \"1x\""]);
}

#[test]
fn either_cure_passes() {
    bank().run::<Deposits<1>>().unwrap();
    bank().run::<Deposits<2>>().unwrap();
}

#[test]
fn calls_in_the_background_are_faulted_too() {
    let failure = bank().restarts(false).run::<Deposits<3>>().unwrap_err();
    harness::assert_has(&failure.to_string(), &["the balance is", "#0   Bank.deposit"]);
}

/// Writes 1, and once that has returned, 2.
struct Overwrites {
    bank: Ref<dyn Bank>,
    has_begun: AtomicBool,
    has_written_both: AtomicBool,
}

#[async_trait]
impl Workload for Overwrites {
    type Op = ();

    fn generate(_: &mut Random) {}

    async fn start(world: &World) -> Result<Self> {
        Ok(Self {
            bank: world.get().await?,
            has_begun: false.into(),
            has_written_both: false.into(),
        })
    }

    async fn apply(&self, (): ()) -> Result<()> {
        if !self.has_begun.swap(true, Relaxed) && self.bank.set(1).await.is_ok() {
            self.has_written_both.store(self.bank.set(2).await.is_ok(), Relaxed);
        }
        Ok(())
    }

    async fn check(&self) -> Result<()> {
        let is_undone = self.has_written_both.load(Relaxed) && self.bank.balance().await? != 2;
        if is_undone { Err("the first write has come last".into()) } else { Ok(()) }
    }
}

#[test]
fn a_copy_of_a_retry_call_may_take_effect_after_the_next_call() {
    let failure = bank().run::<Overwrites>().unwrap_err();
    harness::assert_has(&failure.to_string(), &["has come last", "with the request on its way"]);
}

/// Wrongly takes it that a call which is safe to retry is always answered soon.
struct Impatient(Ref<dyn Bank>);

#[async_trait]
impl Workload for Impatient {
    type Op = ();

    fn generate(_: &mut Random) {}

    async fn start(world: &World) -> Result<Self> {
        Ok(Self(world.get().await?))
    }

    async fn apply(&self, (): ()) -> Result<()> {
        let patience = std::time::Duration::from_secs(20);
        Ok(tokio::time::timeout(patience, self.0.balance()).await.map(drop)?)
    }

    async fn check(&self) -> Result<()> {
        self.0.balance().await.map(drop)
    }
}

#[test]
fn a_replica_may_hang_unless_sickness_is_turned_off() {
    let failure = bank().run::<Impatient>().unwrap_err();
    harness::assert_has(&failure.to_string(), &["of Bank hangs", "the reply never comes"]);
    bank().sickness(false).run::<Impatient>().unwrap();
}

#[weavelet::interface]
trait Numbers {
    async fn next(&self) -> Result<(u64, u64)>;
}

/// Counts in its memory, which a new holder lacks.
struct Dispenser(Lease, AtomicU64);

#[weavelet::component(Numbers, singleton, failover)]
impl Dispenser {
    async fn start(lease: Lease) -> Result<Self> {
        Ok(Self(lease, AtomicU64::new(0)))
    }
}

#[async_trait]
impl Numbers for Dispenser {
    async fn next(&self) -> Result<(u64, u64)> {
        Ok((self.0.term().ok_or("it has no lease")?, self.1.fetch_add(1, Relaxed)))
    }
}

/// Wants each number once. `WITH_TERM` makes the term a part of it.
struct Tickets<const WITH_TERM: bool>(Ref<dyn Numbers>, Mutex<BTreeSet<(u64, u64)>>);

#[async_trait]
impl<const WITH_TERM: bool> Workload for Tickets<WITH_TERM> {
    type Op = ();

    fn generate(_: &mut Random) {}

    async fn start(world: &World) -> Result<Self> {
        Ok(Self(world.get().await?, Mutex::default()))
    }

    async fn apply(&self, (): ()) -> Result<()> {
        match self.0.next().await {
            Ok((term, number)) if !self.1.lock().insert((term * u64::from(WITH_TERM), number)) => {
                Err(format!("{number} has been given out twice").into())
            }
            Err(error) if error.remote().is_none() => Err(error),
            _ => Ok(()),
        }
    }

    async fn check(&self) -> Result<()> {
        Ok(())
    }
}

#[test]
fn a_singleton_fails_over_to_a_replica_with_a_later_term() {
    let simulation = || Simulation::new(|| App::new().add::<Dispenser>());
    let failure = simulation().run::<Tickets<false>>().unwrap_err();
    harness::assert_has(&failure.to_string(), &["given out twice", "crashes"]);
    simulation().restarts(false).run::<Tickets<false>>().unwrap();
    simulation().run::<Tickets<true>>().unwrap();
}
