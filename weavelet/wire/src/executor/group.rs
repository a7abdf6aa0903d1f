//! Lets one task do the work of several connections that a thread has woken at once.
//!
//! A page that calls four components wakes four connections, each for one short write. For four tasks
//! tokio would wake another thread. So the first to be woken leads, and the others follow in its task.

use std::cell::RefCell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Shared;

/// Beyond this there is enough work for another thread.
const MOST_FOLLOWERS: usize = 7;

thread_local! {
    /// Those of the executor that this thread has last woken, until that runs.
    static FOLLOWERS: RefCell<Weak<Followers>> = const { RefCell::new(Weak::new()) };
}

/// Executors that may run in each other's tasks. They must be on one runtime.
#[derive(Clone, Copy, PartialEq)]
pub struct Group(u64);

/// The executors that take their next turn in a leader's task.
pub(super) struct Followers {
    group: Group,
    waiting: Mutex<Vec<Arc<Shared>>>,
}

impl Group {
    /// One that equals no other.
    pub fn unique() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Relaxed))
    }

    pub(super) fn wake(self, executor: &Arc<Shared>) {
        let followers = FOLLOWERS.try_with(|last| last.borrow().upgrade()).ok().flatten();
        if let Some(followers) = followers.filter(|followers| followers.group == self) {
            let mut waiting = followers.waiting.lock();
            if waiting.len() < MOST_FOLLOWERS {
                return waiting.push(Arc::clone(executor));
            }
        }
        let Some(work) = executor.work.upgrade() else { return };
        let followers = Arc::new(Followers { group: self, waiting: Mutex::default() });
        // A thread that is ending leads nobody.
        let _ = FOLLOWERS.try_with(|last| last.replace(Arc::downgrade(&followers)));
        let _earlier = work.followers.lock().replace(followers);
        executor.task.wake();
    }
}

impl Followers {
    pub(super) fn take_turns(&self) {
        let waiting = std::mem::take(&mut *self.waiting.lock());
        for executor in waiting {
            let Some(work) = executor.work.upgrade() else { continue };
            if executor.should_let_others_go_first() || !executor.take_turn(&work) {
                executor.task.wake();
            }
        }
    }
}

impl Drop for Followers {
    /// Those that have come too late, or whose leader has ended, run in their own tasks.
    fn drop(&mut self) {
        self.waiting.get_mut().iter().for_each(|executor| executor.task.wake());
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Waker};

    use futures_util::FutureExt;
    use futures_util::future::BoxFuture;

    use super::*;
    use crate::executor::Executor;

    /// An executor that is waiting, and its task.
    fn idle(group: Group) -> (Executor, BoxFuture<'static, ()>) {
        let (executor, work) = Executor::new(Some(group));
        let mut task = work.boxed();
        assert!(task.as_mut().now_or_never().is_none());
        (executor, task)
    }

    #[test]
    fn a_leader_runs_the_followers_of_its_own_group() {
        let (own, other) = (Group::unique(), Group::unique());
        let mut all = [own, own, other].map(idle);
        let has_run = [0, 1, 2].map(|index| {
            let flag = Arc::new(Mutex::new(false));
            let own = Arc::clone(&flag);
            all[index].0.spawn(async move { *own.lock() = true });
            flag
        });
        assert!(all[0].1.as_mut().now_or_never().is_none());
        assert_eq!(has_run.map(|flag| *flag.lock()), [true, true, false]);
    }

    #[test]
    fn a_follower_is_woken_if_its_leader_ends_first() {
        struct Woken(Mutex<bool>);
        impl std::task::Wake for Woken {
            fn wake(self: Arc<Self>) {
                *self.0.lock() = true;
            }
        }
        let [leader, (follower, mut task)] = [Group::unique(); 2].map(idle);
        let woken = Arc::new(Woken(Mutex::new(false)));
        let waker = Waker::from(Arc::clone(&woken));
        assert!(task.poll_unpin(&mut Context::from_waker(&waker)).is_pending());
        leader.0.spawn(async {});
        follower.spawn(async {});
        assert!(!*woken.0.lock());
        drop(leader.1);
        assert!(*woken.0.lock());
    }
}
