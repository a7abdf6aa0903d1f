//! The caller's side of a call.

use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use weavelet_wire::codec::Encoder;

use super::edge::{Shown, finish, misplaced};
use super::guard::{self, Guarded};
use super::intercept::Side;
use super::local::{LocalCall, guard_stream};
use super::meter::Meter;
use super::remote::{self, Attempt};
use super::streaming::Progress;
use super::{Edge, Owned, Request, Returns, Role};
use crate::{RemoteError, RemoteErrorKind};

/// What a [`Ref`](crate::Ref) points at. The macro implements the interface for it.
///
/// Its functions take no `self`, so that they never clash with an interface's methods.
pub struct Stub<T: ?Sized> {
    edge: Arc<Edge>,
    /// The component itself, if it is local and has started.
    instance: OnceLock<Arc<T>>,
}

impl<T: ?Sized> Clone for Stub<T> {
    fn clone(&self) -> Self {
        Self { edge: Arc::clone(&self.edge), instance: self.instance.clone() }
    }
}

impl<T: ?Sized> std::fmt::Debug for Stub<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.edge.callee)
    }
}

impl<T: ?Sized + Send + Sync + 'static> Stub<T> {
    pub(crate) fn new(edge: Arc<Edge>) -> Self {
        Self { edge, instance: OnceLock::new() }
    }

    /// Whether the next call stays in this process.
    #[inline]
    pub fn is_local(this: &Self) -> bool {
        this.edge.is_local()
    }

    /// The local component, if it is known to have started.
    #[inline]
    pub fn started(this: &Self) -> Option<&T> {
        this.instance.get().map(|instance| &**instance)
    }

    /// The local component, started first if it is lazy.
    #[cold]
    pub fn target(this: &Self) -> BoxFuture<'_, Result<&T, RemoteError>> {
        Box::pin(Self::first_target(this))
    }

    async fn first_target(this: &Self) -> Result<&T, RemoteError> {
        let instance = this
            .edge
            .local_callee()?
            .implementation()
            .await?
            .downcast::<T>()
            .ok_or_else(misplaced)?;
        Ok(this.instance.get_or_init(|| instance))
    }

    /// Has `write` encode the arguments of a local call, if an interceptor or an audit wants them.
    #[inline(always)]
    pub fn show(this: &Self, method: usize, write: impl Fn(&mut Request)) -> Shown {
        this.edge.audit_local(method, |encoder| {
            let mut request = Request::new(encoder);
            write(&mut request);
            request.args
        });
        if !this.edge.reads_values() {
            return Shown(None);
        }
        let mut request = Request::default();
        write(&mut request);
        request.shown(this.edge.methods[method].spec)
    }

    /// The request of a remote call, with no arguments yet.
    #[inline]
    pub fn request(this: &Self, method: usize) -> Request {
        let method = &this.edge.methods[method];
        let mut encoder = Encoder::with_means(method.spec.means);
        encoder.is_auditing = method.audit.is_due();
        Request::new(encoder)
    }

    /// Makes a local call. `body` is the future of the method itself.
    #[inline(always)]
    pub fn local<'a, R: Send, F: Future<Output = Result<R, RemoteError>> + Send>(
        this: &'a Self,
        method: usize,
        returns: &'a Returns<R>,
        shown: &'a Shown,
        body: Pin<&'a mut F>,
    ) -> LocalCall<'a, R, F> {
        LocalCall::new(&this.edge, method, returns, shown, body)
    }

    /// Makes a local call that runs to its end, whatever becomes of its caller.
    pub async fn detached<R: Send + 'static>(
        this: &Self,
        index: usize,
        returns: &'static Returns<R>,
        shown: &Shown,
        body: impl Future<Output = Result<R, RemoteError>> + Send + 'static,
    ) -> R {
        let edge = &*this.edge;
        let method = &this.edge.methods[index];
        let meter = Meter::begin(edge, method);
        let served = async {
            let callee = edge.local_callee()?;
            let scope = edge.enter(callee, method, &meter)?;
            let deadline = scope.deadline.instant();
            let call = edge.call(method, Side::Serving, shown);
            let in_flight = callee.count_call();
            let own = Arc::clone(&this.edge);
            let task = tokio::spawn(Guarded::method(scope, method.spec, async move {
                let body =
                    async { Ok(guard_stream(&own, &own.methods[index], returns, body.await?)) };
                in_flight
                    .callee
                    .interceptors
                    .around(call, own.methods[index].spec, returns, body)
                    .await
            }));
            let ended = match deadline {
                Some(deadline) => tokio::select! {
                    biased;
                    ended = task => ended,
                    () = tokio::time::sleep_until(deadline) => return Err(guard::late()),
                },
                None => task.await,
            };
            ended.map_err(|lost| RemoteError::interrupted(RemoteErrorKind::Unavailable, lost))?
        };
        let result =
            edge.in_runtime(pin!(edge.intercept(method, returns, shown, pin!(served)))).await;
        result.iter().for_each(|result| edge.audit_result(index, returns, result));
        finish(meter, method, returns, result)
    }

    /// Keeps the time of a local call that takes the stream `value`. `call` makes the call.
    pub async fn with_stream<S, R, F: Future<Output = R>>(
        this: &Self,
        index: usize,
        returns: &Returns<R>,
        (arg, mut value): (&Owned<S>, S),
        call: impl FnOnce(S) -> F,
    ) -> R {
        let Some(codec) = &arg.stream else { return call(value).await };
        let edge = &*this.edge;
        let method = &this.edge.methods[index];
        let progress = Progress::default();
        let mut context = edge.stream_context(method, Role::Argument);
        context.reading = Some(progress.reading());
        (codec.guard)(&mut value, context);
        let overdue = pin!(progress.overdue(edge.deadline(method)));
        tokio::select! {
            biased;
            result = call(value) => result,
            () = edge.in_runtime(overdue) => (returns.fail)(guard::late().of_call(&method.name)),
        }
    }

    /// Adds the stream `value` to the request of a remote call.
    pub fn send_stream<S>(
        this: &Self,
        index: usize,
        (arg, mut value): (&Owned<S>, S),
        request: &mut Request,
    ) {
        if let Some(codec) = &arg.stream {
            let edge = this.edge.remote();
            request.stream =
                (codec.send)(&mut value, edge.stream_context(&edge.methods[index], Role::Argument));
        }
    }

    /// Makes a remote call. It is boxed so that a local call does not carry its state. glibc is much
    /// faster with a box of up to 1 KiB.
    #[inline(never)]
    pub fn remote<'a, R: Send>(
        this: &'a Self,
        index: usize,
        returns: &'a Returns<R>,
        request: Request,
    ) -> impl Future<Output = R> + Send + 'a {
        let edge = this.edge.remote();
        let method = &edge.methods[index];
        this.edge.methods[index].audit.tell(edge.callee, method.spec, request.args.changed);
        Box::pin(async move {
            let meter = Meter::begin(edge, method);
            let shown = if edge.reads_values() { request.shown(method.spec) } else { Shown(None) };
            let sent = async {
                let mut attempt = Attempt::first(edge, index, &meter, request)?;
                let answer = remote::call(edge, &mut attempt).await?;
                let mut result = returns.decode(answer.bytes)?;
                if let Some((codec, batches)) = returns.stream.as_ref().zip(answer.stream)
                    && !(returns.is_error)(&result)
                {
                    (codec.receive)(
                        &mut result,
                        batches,
                        edge.stream_context(method, Role::Result),
                    );
                }
                Ok(result)
            };
            let result =
                edge.in_runtime(pin!(edge.intercept(method, returns, &shown, pin!(sent)))).await;
            finish(meter, method, returns, result)
        })
    }
}
