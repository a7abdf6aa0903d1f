//! Keeps a call from starting after its caller has given the link up.
//!
//! A caller gives a link up once the callee has been silent for `peer_timeout`, and then fails the link's
//! calls or sends them elsewhere. What it had sent may still arrive, after a partition or in a node that
//! was frozen. So each call says until when the link is sure to be held, and a callee that is later asks.

use weavelet_wire::peer::pulse::clock;
use weavelet_wire::peer::stream::{Frame, Outbox};

use crate::base::watched::Watched;

/// On a link with a deep queue, every answer is out of date when it comes. But two answers in a row, the
/// second asked for after the first has come, show that the link is slow and not lost.
const MOST_ASKED: usize = 2;

/// What a callee has been told by the caller at the other end of one link.
#[derive(Default)]
pub(super) struct Hold(Watched<Told>);

#[derive(Default)]
struct Told {
    /// When the latest question that has been answered was asked.
    asked: i64,
    until: i64,
    has_ended: bool,
}

impl Hold {
    pub(super) fn renew(&self, asked: i64, until: i64) {
        self.0.change(|told| {
            (told.asked, told.until) = (told.asked.max(asked), told.until.max(until))
        });
    }

    pub(super) fn end(&self) {
        self.0.change(|told| told.has_ended = true);
    }

    /// Whether the caller still holds the link. It has promised that until `start_by`.
    pub(super) async fn confirm(&self, start_by: i64, outbox: &Outbox) -> bool {
        for _ in 0..MOST_ASKED {
            let now = clock();
            if now < self.0.read(|told| told.until).max(start_by) {
                break;
            }
            outbox.send(Frame::Doubt(now));
            self.0.until(|told| told.asked >= now || told.has_ended).await;
        }
        !self.0.read(|told| told.has_ended)
    }
}
