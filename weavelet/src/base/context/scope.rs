//! The context as the runtime keeps it: in a thread-local, for the length of one poll.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use super::{Baggage, Origin, TraceContext};
use crate::base::clock::Tick;

thread_local! {
    static CURRENT: RefCell<Scope> = RefCell::default();
    static OWNER: Cell<Owner> = const { Cell::new(Owner::Nobody) };
}

/// Says which task the current scope belongs to. A method that calls `block_on` has its thread poll other tasks, and those
/// must not see its scope.
#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Nobody,
    /// `None` for code that runs in no task.
    Task(Option<tokio::task::Id>),
}

impl Owner {
    #[inline]
    fn running() -> Self {
        Self::Task(tokio::task::try_id())
    }

    #[inline]
    fn is_another() -> bool {
        let owner = OWNER.get();
        owner != Self::Nobody && owner != Self::running()
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Scope {
    pub(crate) deadline: Deadline,
    pub(crate) baggage: Baggage,
    pub(crate) origin: Option<&'static Origin>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Deadline {
    #[default]
    None,
    At(Instant),
    /// This long after a tick of the fast clock, so that a local call that never waits does not have
    /// to read the system's slower one.
    After(Tick, Duration),
}

impl Deadline {
    /// Far enough to mean "never", near enough not to overflow an `Instant`.
    const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

    pub(crate) fn instant(self) -> Option<Instant> {
        match self {
            Self::None => None,
            Self::At(instant) => Some(instant),
            Self::After(start, timeout) => {
                Some(Instant::now() + timeout.saturating_sub(start.elapsed()))
            }
        }
    }

    pub(crate) fn shortened(self, timeout: Duration) -> Self {
        let own = Instant::now() + timeout.min(Self::LONGEST);
        Self::At(self.instant().map_or(own, |inherited| inherited.min(own)))
    }
}

impl Scope {
    /// For code that belongs to a component but to no call, such as its hooks.
    pub(crate) fn of(origin: &'static Origin) -> Self {
        Self { origin: Some(origin), ..Self::default() }
    }

    /// Looks at the current scope. A thread that is ending has the empty one.
    #[inline]
    pub(crate) fn with<R>(look: impl Fn(&Self) -> R) -> R {
        if Owner::is_another() {
            return look(&Self::default());
        }
        CURRENT
            .try_with(|current| look(&current.borrow()))
            .unwrap_or_else(|_| look(&Self::default()))
    }

    /// Changes the trace of the current scope, and gives the one that it had.
    pub(crate) fn replace_trace(trace: Option<TraceContext>) -> Option<TraceContext> {
        if Owner::is_another() {
            return None;
        }
        CURRENT
            .try_with(|current| std::mem::replace(&mut current.borrow_mut().baggage.trace, trace))
            .ok()?
    }

    /// A copy of the current scope, for use elsewhere.
    pub(crate) fn capture() -> Self {
        let copy = Self::with(Self::clone);
        let deadline = copy.deadline.instant().map_or(Deadline::None, Deadline::At);
        Self { deadline, ..copy }
    }

    /// Makes this the current scope while `run` runs.
    #[inline]
    pub(crate) fn enter<R>(&mut self, run: impl FnOnce() -> R) -> R {
        struct Swapped<'a>(&'a mut Scope, &'a RefCell<Scope>, Owner);
        impl Drop for Swapped<'_> {
            #[inline]
            fn drop(&mut self) {
                std::mem::swap(self.0, &mut self.1.borrow_mut());
                OWNER.set(self.2);
            }
        }
        CURRENT.with(|current| {
            std::mem::swap(self, &mut current.borrow_mut());
            let _swapped = Swapped(self, current, OWNER.replace(Owner::running()));
            run()
        })
    }

    /// Turns the current scope into that of a method until the guard is dropped, provided that `fits`
    /// accepts it. Most local methods end at their first poll, and this spares them a copy.
    #[inline(always)]
    pub(crate) fn enter_in_place(
        origin: &'static Origin,
        deadline: Deadline,
        fits: impl FnOnce(&Self) -> bool,
    ) -> Option<ScopeGuard> {
        let enter = |current: &RefCell<Self>| {
            let running = Owner::running();
            let is_own = [Owner::Nobody, running].contains(&OWNER.get());
            let mut scope = Some(current.borrow_mut()).filter(|scope| is_own && fits(scope))?;
            let had_no_deadline = matches!(scope.deadline, Deadline::None);
            if had_no_deadline {
                scope.deadline = deadline;
            }
            Some(ScopeGuard {
                origin: scope.origin.replace(origin),
                had_no_deadline,
                owner: OWNER.replace(running),
            })
        };
        CURRENT.try_with(enter).ok().flatten()
    }

    pub(crate) fn around<F>(self, future: F) -> Scoped<F> {
        Scoped { scope: self, future }
    }
}

/// What [`Scope::enter_in_place`] has changed. Dropping it changes that back.
pub(crate) struct ScopeGuard {
    origin: Option<&'static Origin>,
    had_no_deadline: bool,
    owner: Owner,
}

impl Drop for ScopeGuard {
    #[inline]
    fn drop(&mut self) {
        OWNER.set(self.owner);
        let _ = CURRENT.try_with(|current| {
            let mut scope = current.borrow_mut();
            scope.origin = self.origin;
            if self.had_no_deadline {
                scope.deadline = Deadline::None;
            }
        });
    }
}

pin_project_lite::pin_project! {
    /// A future that runs in a scope.
    pub(crate) struct Scoped<F> {
        scope: Scope,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Scoped<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.scope.enter(|| this.future.poll(cx))
    }
}
