//! Three replicas and a store, with pauses, partitions, lost and late messages, crashes and drifting clocks.

use std::collections::BTreeSet;

use fastrand::Rng;
use weavelet_wire::operator::rollout::schedule::Record;

use super::*;

const TICK: Duration = Duration::from_millis(50);
const TICKS_A_SECOND: u64 = 20;
const FAULTY_TICKS: u64 = 200 * TICKS_A_SECOND;

/// A mistake that the model must find.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Bug {
    /// A term counts from the reply to its renewal.
    CountsFromReply,
    /// The store takes a write whatever its version.
    IgnoresVersion,
    /// A round begins before its claim has been confirmed.
    RunsUnconfirmed,
    /// A replica that wakes goes on without a look at its clock.
    TrustsAfterPause,
    /// The clocks' rates differ by more than the margin.
    WildClocks,
}

struct Replica {
    candidate: Candidate,
    clock: Instant,
    rate: f64,
    /// These are ticks of the true time.
    paused_until: u64,
    cut_until: u64,
    next_look: Instant,
    /// With when it was sent, and its id.
    waiting: Option<(Request, Instant, u64)>,
    claimed: Option<i64>,
    has_just_woken: bool,
}

enum Message {
    Request(Option<(String, Entry)>),
    Reply(Option<Stored>),
}

struct Model {
    random: Rng,
    bug: Option<Bug>,
    tick: u64,
    stored: Stored,
    replicas: Vec<Replica>,
    /// Each with the tick at which it arrives, its replica, and the id of its request.
    in_transit: Vec<(u64, usize, u64, Message)>,
    /// The greatest term in which any work has been done, and by whom.
    latest: (u64, Holder),
    rounds: BTreeSet<i64>,
}

impl Model {
    fn new(seed: u64, bug: Option<Bug>) -> Self {
        let mut model = Self {
            random: Rng::with_seed(seed),
            bug,
            tick: 0,
            stored: Stored::default(),
            replicas: Vec::new(),
            in_transit: Vec::new(),
            latest: Default::default(),
            rounds: BTreeSet::new(),
        };
        model.replicas = (0..3).map(|_| model.boot()).collect();
        model
    }

    fn boot(&mut self) -> Replica {
        let mut candidate = Candidate::new(Holder {
            incarnation: self.random.u64(..).to_string(),
            ..Holder::default()
        });
        candidate.is_willing = true;
        let clock = Instant::now() + Duration::from_secs(self.random.u64(..3600));
        let drift = if self.bug == Some(Bug::WildClocks) { 0.4 } else { 0.09 };
        let rate = if self.random.bool() { 1.0 + drift } else { 1.0 - drift };
        Replica {
            candidate,
            clock,
            rate,
            paused_until: 0,
            cut_until: 0,
            next_look: clock,
            waiting: None,
            claimed: None,
            has_just_woken: false,
        }
    }

    fn is_faulty(&self) -> bool {
        self.tick < FAULTY_TICKS
    }

    fn strike(&mut self) {
        let holder = self.replicas.iter().position(|replica| replica.candidate.has_begun());
        let index = holder.filter(|_| self.random.bool()).unwrap_or(self.random.usize(..3));
        let until = (self.tick + self.random.u64(..20 * TICKS_A_SECOND)).min(FAULTY_TICKS);
        match self.random.u32(..1200) {
            0..4 => self.replicas[index].paused_until = until,
            4..8 => self.replicas[index].cut_until = until,
            8 => self.replicas[index] = self.boot(),
            9..13 => {
                let Replica { candidate, claimed, .. } = &mut self.replicas[index];
                candidate.is_willing = !candidate.is_willing;
                candidate.end_term();
                *claimed = None;
            }
            _ => {}
        }
    }

    fn send(&mut self, index: usize, id: u64, message: Message) {
        let delay = match self.random.u8(..20) {
            0 if self.is_faulty() => return,
            1 | 2 if self.is_faulty() => self.random.u64(..6 * TICKS_A_SECOND),
            _ => 1,
        };
        if self.tick >= self.replicas[index].cut_until {
            self.in_transit.push((self.tick + delay, index, id, message));
        }
    }

    fn deliver(&mut self) {
        let Self { tick, replicas, in_transit, .. } = self;
        let has_arrived = |(time, index, _, message): &mut (u64, usize, u64, Message)| {
            *time <= *tick
                && (matches!(message, Message::Request(_))
                    || replicas[*index].paused_until <= *tick)
        };
        for (_, index, id, message) in Vec::from_iter(in_transit.extract_if(.., has_arrived)) {
            match message {
                Message::Request(None) => {
                    self.send(index, id, Message::Reply(Some(self.stored.clone())))
                }
                Message::Request(Some((version, entry))) => {
                    let fits =
                        version == self.stored.version || self.bug == Some(Bug::IgnoresVersion);
                    if fits {
                        self.stored = Stored { version: id.to_string(), entry, millis: None };
                    }
                    self.send(index, id, Message::Reply(fits.then(|| self.stored.clone())));
                }
                Message::Reply(stored) => {
                    let Replica { candidate, waiting, clock, .. } = &mut self.replicas[index];
                    if let Some(((request, sent, _), stored)) =
                        waiting.take_if(|waiting| waiting.2 == id).zip(stored)
                    {
                        let sent =
                            if self.bug == Some(Bug::CountsFromReply) { *clock } else { sent };
                        candidate.hear(&request, stored, sent, *clock);
                    }
                }
            }
        }
    }

    fn ask(&mut self, index: usize) {
        let Replica { candidate, waiting, clock, next_look, .. } = &mut self.replicas[index];
        waiting.take_if(|(_, sent, _)| *clock > *sent + REQUEST_TIMEOUT);
        if waiting.is_none() && (*clock >= *next_look || candidate.has_change(*clock)) {
            let id = self.random.u64(..);
            let change = match &waiting.insert((candidate.request(*clock), *clock, id)).0 {
                Request::Read => None,
                Request::Replace { version, entry } => Some((version.clone(), entry.clone())),
            };
            *next_look = *clock + POLL;
            self.send(index, id, Message::Request(change));
        }
    }

    /// A round is due every 30 s.
    fn work(&mut self, index: usize) -> Result<(), String> {
        let Replica { candidate, clock, claimed, has_just_woken, .. } = &mut self.replicas[index];
        let is_careless = std::mem::take(has_just_woken) && self.bug == Some(Bug::TrustsAfterPause);
        let Some(number) = candidate.term.as_ref().map(|term| term.number) else { return Ok(()) };
        if candidate.last_moment().is_none_or(|last| *clock >= last) && !is_careless {
            candidate.end_term();
            *claimed = None;
            return Ok(());
        }
        if number < self.latest.0 || number == self.latest.0 && self.latest.1 != candidate.own {
            return Err(format!("two run at once, in the terms {number} and {}", self.latest.0));
        }
        self.latest = (number, candidate.own.clone());
        let due = (self.tick / TICKS_A_SECOND) as i64 / 30;
        let record: &mut Record = candidate.records().unwrap().entry(String::new()).or_default();
        if claimed.is_none() && record.since < due {
            record.since = due;
            *claimed = Some(due);
        }
        let may_begin = candidate.is_confirmed(*clock) || self.bug == Some(Bug::RunsUnconfirmed);
        match claimed.take_if(|_| may_begin) {
            Some(due) if !self.rounds.insert(due) => Err(format!("the round {due} runs twice")),
            _ => Ok(()),
        }
    }

    fn run_until(&mut self, end: u64) -> Result<(), String> {
        while self.tick < end {
            self.tick += 1;
            if self.is_faulty() {
                self.strike();
            }
            self.replicas
                .iter_mut()
                .for_each(|replica| replica.clock += TICK.mul_f64(replica.rate));
            self.deliver();
            for index in 0..3 {
                if self.tick < self.replicas[index].paused_until {
                    self.replicas[index].has_just_woken = true;
                } else {
                    self.work(index)?;
                    self.ask(index);
                }
            }
        }
        Ok(())
    }

    fn run_for(&mut self, seconds: u64) -> Result<(), String> {
        self.run_until(self.tick + seconds * TICKS_A_SECOND)
    }

    fn holder(&self) -> Option<usize> {
        self.replicas.iter().position(|replica| replica.candidate.term(replica.clock).is_some())
    }
}

fn run(seed: u64, bug: Option<Bug>) -> Result<(), String> {
    let mut model = Model::new(seed, bug);
    model.run_until(FAULTY_TICKS)?;
    if bug.is_some() {
        return Ok(());
    }
    model.replicas.iter_mut().for_each(|replica| replica.candidate.is_willing = true);
    model.run_for(20)?;
    let term = model.latest.clone();
    model.run_for(40)?;
    assert_eq!(
        (&model.latest, model.rounds.last()),
        (&term, Some(&8)),
        "it changes hands while all is well"
    );

    let stopped = model.holder().ok_or("nobody holds it")?;
    model.replicas[stopped].candidate.is_willing = false;
    model.replicas[stopped].candidate.end_term();
    model.run_for(2)?;
    let frozen = model.holder().ok_or("nobody has taken over from one that has stopped")?;
    model.replicas[frozen].paused_until = u64::MAX;
    model.run_for(15)?;
    model.holder().map(drop).ok_or("nobody has taken over from one that is frozen".to_owned())
}

#[test]
fn two_never_run_at_once_no_round_runs_twice_and_another_takes_over_in_time() {
    let seeds =
        std::env::var("WEAVER_TEST_LEASE_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    (0..seeds).for_each(|seed| assert_eq!(run(seed, None), Ok(()), "with the seed {seed}"));
}

#[test]
fn the_holder_goes_on_after_an_outage_of_the_store() {
    for seed in 0..50 {
        let mut model = Model::new(seed, None);
        model.tick = FAULTY_TICKS;
        model.run_for(5).unwrap();
        let holder = model.holder().unwrap();
        let back = model.tick + 15 * TICKS_A_SECOND + seed;
        model.replicas.iter_mut().for_each(|replica| replica.cut_until = back);
        model.run_for(25).unwrap();
        assert_eq!(model.holder(), Some(holder), "with the seed {seed}");
    }
}

#[test]
fn the_model_finds_each_bug() {
    use Bug::*;
    for bug in [CountsFromReply, IgnoresVersion, RunsUnconfirmed, TrustsAfterPause, WildClocks] {
        assert!((0..2000).any(|seed| run(seed, Some(bug)).is_err()), "{bug:?} goes unseen");
    }
}
