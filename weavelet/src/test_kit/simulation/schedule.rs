//! All the choices of one run, made beforehand.
//!
//! Each operation carries the conditions of its own calls, so leaving one out changes no other's.

use super::Random;

/// How many attempts of an operation have conditions planned. Further ones go well, and take no time.
pub(super) const PLANNED_ATTEMPTS: usize = 24;

#[derive(Clone)]
pub(super) struct Schedule<Op>(pub(super) Vec<Event<Op>>);

#[derive(Clone)]
pub(super) struct Event<Op> {
    pub(super) at_millis: u64,
    pub(super) action: Action<Op>,
}

#[derive(Clone)]
pub(super) enum Action<Op> {
    /// With no operation, the conditions are for calls that belong to none, such as those of a `run`.
    Apply(Option<Op>, Vec<Conditions>),
    /// Which replica, modulo their number, and how long it stays down.
    Restart { replica: u64, down_millis: u64 },
    /// Which replica, modulo their number, and how long it stays sick.
    Sicken { replica: u64, sickness: Sickness, millis: u64 },
}

/// What a replica does with each call of an operation, while its node is well.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sickness {
    Slow,
    Failing,
    Hung,
}

/// What may happen to replicas.
#[derive(Clone, Copy)]
pub(super) struct ReplicaFaults {
    pub(super) restarts: bool,
    pub(super) sickness: bool,
}

/// How the network treats one attempt at a call.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Conditions {
    pub(super) fault: Option<Fault>,
    /// How long the request takes, and the reply.
    pub(super) delay_millis: [u64; 2],
    /// Seeds the choice among replicas.
    pub(super) choice_seed: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fault {
    /// As from a draining replica.
    Refused,
    RequestLost,
    ReplyLost,
    /// The caller loses the connection at once, and the call still takes effect, late.
    Straggles,
}

impl<Op> Schedule<Op> {
    pub(super) fn generate(
        seed: u64,
        operations: usize,
        ReplicaFaults { restarts, sickness }: ReplicaFaults,
        op: fn(&mut Random) -> Op,
    ) -> Self {
        let mut random = Random(fastrand::Rng::with_seed(seed));
        // Some bugs need many faults, and others a calm in which to get far.
        let fault_rate = random.pick(&[0.0, 0.02, 0.1, 0.3]);
        let pace = random.pick(&[2, 10, 100]);
        let mut events = Vec::new();
        let mut at_millis = 0;
        for _ in 0..=random.range(0..operations as u64) {
            at_millis += random.range(0..pace);
            let conditions = (0..PLANNED_ATTEMPTS)
                .map(|_| Conditions::generate(&mut random, fault_rate))
                .collect();
            events.push(Event {
                at_millis,
                action: Action::Apply(Some(op(&mut random)), conditions),
            });
            if restarts && random.chance(fault_rate) {
                let action = Action::Restart {
                    replica: random.range(0..1 << 32),
                    down_millis: random.range(0..50),
                };
                events.push(Event { at_millis: at_millis + random.range(0..20), action });
            }
        }
        let conditions =
            (0..PLANNED_ATTEMPTS).map(|_| Conditions::generate(&mut random, fault_rate)).collect();
        events.push(Event { at_millis: 0, action: Action::Apply(None, conditions) });
        if sickness && fault_rate > 0.0 && random.chance(0.5) {
            let replica = random.range(0..1 << 32);
            let millis = random.range(0..3000);
            let sickness = random.pick(&[Sickness::Slow, Sickness::Failing, Sickness::Hung]);
            events.push(Event {
                at_millis: random.range(0..at_millis),
                action: Action::Sicken { replica, sickness, millis },
            });
        }
        Self(events)
    }
}

impl Conditions {
    fn generate(random: &mut Random, fault_rate: f64) -> Self {
        let faults = [Fault::Refused, Fault::RequestLost, Fault::ReplyLost, Fault::Straggles];
        let fault = random.chance(fault_rate).then(|| random.pick(&faults));
        let delay_millis = [(); 2].map(|()| {
            let longest = random.pick(&[1, 5, 5, 5, 5, 50, 50, 2000]);
            random.range(0..longest)
        });
        Self { fault, delay_millis, choice_seed: random.range(0..u64::MAX) }
    }
}
