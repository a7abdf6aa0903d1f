//! Which replica takes a call.

use weavelet_wire::handshake::State;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// What the choice knows of a replica.
#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    pub(crate) state: State,
    /// How many of this node's calls it has not answered.
    pub(crate) load: usize,
    pub(crate) id: RoutingId,
    /// Whether it has shed this call before, and so comes after the others that are in its state.
    pub(crate) avoided: bool,
}

/// What keys are hashed with to find their replica.
#[derive(Clone, Copy)]
pub(crate) struct RoutingId {
    /// The id that the replica announces, which stays the same when it restarts.
    pub(crate) announced: u64,
    /// A hash of its address, to tell apart replicas that announce the same id.
    pub(crate) address: u64,
}

/// The index of the replica to call, among those in the best state.
///
/// With a key, it is the replica that scores highest for that key (rendezvous hashing): every
/// caller agrees, and losing a replica moves only its keys. Otherwise it is the least loaded.
pub(crate) fn choose(
    candidates: impl Iterator<Item = Candidate>,
    key: Option<u64>,
    mut random: impl FnMut() -> u64,
) -> Option<usize> {
    let score = |id: u64, key: u64| !xxh3_64_with_seed(&key.to_le_bytes(), id);
    let usable = candidates.enumerate().filter(|(_, candidate)| candidate.state.takes_calls());
    let best = usable.min_by_key(|(_, Candidate { state, load, id, avoided })| {
        let order = match key {
            Some(key) => (score(id.announced, key), score(id.address, key)),
            None => (*load as u64, random()),
        };
        (*state as u8, *avoided, order)
    });
    best.map(|(index, _)| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replica(id: u64, state: State, load: usize) -> Candidate {
        Candidate { state, load, id: RoutingId { announced: id, address: 0 }, avoided: false }
    }

    fn pick(replicas: &[Candidate], key: Option<u64>) -> Option<u64> {
        choose(replicas.iter().copied(), key, || fastrand::u64(..))
            .map(|index| replicas[index].id.announced)
    }

    #[test]
    fn health_comes_before_load() {
        use State::*;
        let all =
            [(Ready, 9), (Ready, 5), (Unhealthy, 1), (Finishing, 0), (Draining, 0), (Starting, 0)];
        let all: Vec<_> =
            (0..).zip(all).map(|(id, (state, load))| replica(id, state, load)).collect();
        let picks = [0, 2, 3, 4].map(|gone| pick(&all[gone..], None));
        assert_eq!(picks, [Some(1), Some(2), Some(3), None]);
    }

    #[test]
    fn losing_a_replica_moves_only_its_keys() {
        let all: Vec<_> = (0..4).map(|id| replica(id, State::Ready, 0)).collect();
        let mut shares = [0; 4];
        for key in 0..4000 {
            let owner = pick(&all, Some(key)).unwrap();
            shares[owner as usize] += 1;
            assert!(owner == 0 || pick(&all[1..], Some(key)) == Some(owner));
        }
        assert!(shares.iter().all(|share| (900..1100).contains(share)), "{shares:?}");
    }
}
