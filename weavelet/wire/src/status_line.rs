//! The line that a node gives systemd for `systemctl status`, and that a rollout reads back.
//!
//! Released nodes write it too, so its form must stay as it is.

use std::fmt;

use crate::handshake::State;

const UNREACHABLE: &str = ", but cannot reach ";
const LIVE: &str = "; live with id ";
const STANDING_BY: &str = "; standing by with id ";

/// How a node is, in one line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StatusLine {
    /// The worst state among its components.
    pub state: State,
    /// A peer that it needs and cannot reach, with the reason.
    pub unreachable: Option<String>,
    /// False while it stands by beside the live release.
    pub live: bool,
    /// Its deployment's id.
    pub id: String,
}

impl StatusLine {
    /// `None` for any other text, such as that of a unit whose node has not yet said anything.
    pub fn parse(line: &str) -> Option<Self> {
        let split = |marker, live| line.rsplit_once(marker).map(|(before, id)| (before, live, id));
        let (before, live, id) = split(LIVE, true).or_else(|| split(STANDING_BY, false))?;
        let (state, unreachable) = match before.split_once(UNREACHABLE) {
            Some((state, peer)) => (state, Some(peer.to_owned())),
            None => (before, None),
        };
        let known = [State::Starting, State::Ready, State::Unhealthy, State::Draining];
        let state = known.into_iter().find(|known| known.to_string() == state)?;
        Some(Self { state, unreachable, live, id: id.to_owned() })
    }

    /// The state, with the peer that cannot be reached.
    pub fn condition(&self) -> String {
        let peer = self.unreachable.as_ref().map(|peer| format!("{UNREACHABLE}{peer}"));
        format!("{}{}", self.state, peer.unwrap_or_default())
    }
}

impl fmt::Display for StatusLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.condition(), if self.live { LIVE } else { STANDING_BY }, self.id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_released_forms_are_read_and_written() {
        let cut_off =
            "ready, but cannot reach node `b` at h2:1 (TLS: plain; is it?); live with id v1";
        let line = StatusLine::parse(cut_off).unwrap();
        assert_eq!((line.state, line.live, line.unreachable.is_some()), (State::Ready, true, true));
        for text in [cut_off, "starting; standing by with id v1-0123456789ab"] {
            assert_eq!(StatusLine::parse(text).unwrap().to_string(), text);
        }
        assert_eq!(["", "sleepy; live with id v1"].map(StatusLine::parse), [None, None]);
    }
}
