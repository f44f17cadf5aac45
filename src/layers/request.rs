//! A request that a server layer has accepted: its context, its time limits and its group.

use std::mem;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::{Extensions, Method, Request};

use super::refusal::Refusal;
use crate::base::shim::Instant;
use crate::base::{Name, catch_and_log};
use crate::ctx::Ctx;
use crate::engine::{
    ExternalEnd, ExternalSpawner, ExternalTask, NodeGuard, Owner, Piece, Poller, TreeNode,
    WhoWaits, is_any_running,
};
use crate::report::{Below, OwnerKind};
use crate::work::TimeLimit;

/// The handler holds this, and then a streamed body does. The holder ends it with `finish`, `cut`
/// or `abandon`, drops the user's values inside `enter`, and then drops it, which leaves the group.
pub(super) struct RunningRequest {
    piece: Piece,
    /// Its group, or else the request itself.
    owner: Owner,
    line: RequestLine,
    timeout: Option<TimeLimit>,
    task: Option<Box<ExternalTask>>,
    phase: RequestPhase,
    has_failed: bool,
    /// Another server layer may be around ours.
    pub(super) may_be_nested: bool,
    /// A streamed body has one, if it may pass through several layers.
    cut_mark: Option<CutMark>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RequestPhase {
    Queued,
    Started,
    Ended,
}

/// When a request will be cut, and what its client is told then.
#[derive(Clone, Copy)]
pub(super) struct Cutoff {
    pub(super) limit: TimeLimit,
    pub(super) refusal: Refusal,
}

impl Cutoff {
    pub(super) fn has_come(&self) -> bool {
        self.limit.deadline <= Instant::now()
    }
}

impl RunningRequest {
    pub(super) fn admit(
        line: RequestLine,
        now: Instant,
        deadline: Option<Instant>,
        group: Option<&ExternalSpawner>,
        location: &'static Location<'static>,
    ) -> Result<Self, Refusal> {
        if deadline.is_some_and(|deadline| deadline <= now) {
            log_timeout(&line, Duration::ZERO, false, None);
            return Err(Refusal::TimedOut);
        }
        let join = |group: &ExternalSpawner| group.admit(line.to_name()).ok_or(Refusal::Stopping);
        let task = group.map(join).transpose()?.map(Box::new);
        let (owner, mut piece) = task.as_deref().map_or_else(
            || {
                // Only a snapshot of the work around it could show the name.
                let name = is_any_running().then(|| line.to_name());
                let owner = Owner::call(OwnerKind::Request, name.as_ref(), location, None);
                (owner, Piece::default())
            },
            ExternalTask::as_piece,
        );
        // Not a child of the group's context, because it has to stay intact during the grace.
        piece.ctx = Some(Ctx::until(None, deadline, now));
        piece.deadline = deadline;
        Ok(Self {
            piece,
            owner,
            task,
            line,
            timeout: deadline.map(|deadline| TimeLimit {
                duration: deadline - now,
                deadline,
            }),
            phase: RequestPhase::Queued,
            has_failed: false,
            may_be_nested: false,
            cut_mark: None,
        })
    }

    /// All of the request's user code runs in here: the call, every poll and every destructor.
    #[inline]
    pub(super) fn enter<R>(&mut self, code: impl FnOnce() -> R) -> R {
        let _polling = self.task.as_deref().map(ExternalTask::begin_poll);
        // This stays if `code` panics.
        let end = self
            .task
            .as_mut()
            .map(|task| task.set_end(ExternalEnd::Failed));
        // With no group, nobody waits for the request either.
        let result = (self.owner).polling(WhoWaits::TheWorkAround, |it| {
            it.enter(&mut self.piece, code)
        });
        end.into_iter().for_each(|end| self.count_as(end));
        result
    }

    /// Like `enter`, for a poll of the handler or the body.
    #[inline]
    pub(super) fn enter_to_poll<R>(&mut self, poll: impl FnOnce() -> R) -> R {
        let _poller = Poller::begin();
        self.enter(poll)
    }

    pub(super) fn ctx(&self) -> &Ctx {
        self.piece.ctx.as_ref().expect("`enter` has put it back")
    }

    pub(super) fn method(&self) -> &Method {
        self.line.method()
    }

    pub(super) fn is_past_deadline(&self) -> bool {
        (self.timeout).is_some_and(|timeout| timeout.deadline <= Instant::now())
    }

    /// The earlier of the deadline and the end of the grace. `cx` is woken when that changes.
    pub(super) fn poll_cutoff(&mut self, cx: &Context<'_>) -> Option<Cutoff> {
        let grace = self.task.as_mut().and_then(|task| task.poll_grace(cx));
        let cutoff = |limit: Option<_>, refusal| limit.map(|limit| Cutoff { limit, refusal });
        let timed_out = cutoff(self.timeout, Refusal::TimedOut);
        match cutoff(grace, Refusal::Stopping) {
            Some(grace)
                if timed_out.is_none_or(|own| grace.limit.deadline < own.limit.deadline) =>
            {
                Some(grace)
            }
            _ => timed_out,
        }
    }

    /// Waits for a slot in the group. Call `poll_cutoff` first, so that a stop wakes `cx`.
    pub(super) fn poll_start(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        if self.phase == RequestPhase::Queued {
            if let Some(task) = &mut self.task {
                if !ready!(task.poll_turn(cx)) {
                    return Poll::Ready(Err(Refusal::Stopping));
                }
            }
            if (self.timeout).is_some_and(|timeout| timeout.has_run_out()) {
                return Poll::Ready(Err(Refusal::TimedOut));
            }
            self.phase = RequestPhase::Started;
        }
        Poll::Ready(Ok(()))
    }

    fn count_as(&mut self, end: ExternalEnd) {
        self.task.iter_mut().for_each(|task| _ = task.set_end(end));
    }

    /// Lets the layers around one body log its cut once, and each count it as a failure.
    pub(super) fn share_cuts(&mut self, response: &mut Extensions) {
        self.cut_mark = match self.may_be_nested {
            true => Some(response.get_or_insert_default::<CutMark>().clone()),
            false => response.get().cloned(),
        };
    }

    /// For an answer that is an error, ends with one, or is an inner layer's refusal.
    pub(super) fn note_failure(&mut self) {
        self.has_failed = true;
    }

    /// Ends a request that has given its whole answer. Its context is left alone.
    pub(super) fn finish(&mut self) {
        let has_failed = self.has_failed || self.cut_mark.as_ref().is_some_and(CutMark::is_set);
        self.count_as(match has_failed {
            true => ExternalEnd::Failed,
            false => ExternalEnd::Succeeded,
        });
        self.phase = RequestPhase::Ended;
    }

    /// Ends a request whose client gets `refusal` in place of the answer, or of the rest of it.
    pub(super) fn cut(&mut self, refusal: Refusal, replaced_failure: bool) {
        let phase = mem::replace(&mut self.phase, RequestPhase::Ended);
        let is_news = self.cut_mark.as_ref().is_none_or(CutMark::set);
        if let (Refusal::TimedOut, Some(timeout)) = (refusal, self.timeout) {
            self.count_as(ExternalEnd::Failed);
            if is_news {
                log_timeout(&self.line, timeout.duration, replaced_failure, self.node());
            }
            return catch_and_log(|| self.ctx().expire());
        }
        if phase == RequestPhase::Started {
            self.count_as(ExternalEnd::OverranGrace);
            if is_news {
                log_overrun(&self.line, self.node());
            }
        }
        catch_and_log(|| self.ctx().cancel_by(&refusal.cause()));
    }

    /// What the request's own work is below.
    fn node(&self) -> Option<&Arc<TreeNode>> {
        (self.piece.node.as_ref().map(NodeGuard::node)).or(self.owner.node_of_call())
    }

    /// Ends a request that the server has dropped, unless it has ended already.
    pub(super) fn abandon(&mut self) {
        if self.phase == RequestPhase::Ended {
            return;
        }
        // The client's timer, or the server's, can act on the same deadline before ours does.
        if self.is_past_deadline() {
            return self.cut(Refusal::TimedOut, false);
        }
        self.phase = RequestPhase::Ended;
        catch_and_log(|| self.ctx().cancel_with("the request was dropped"));
    }
}

impl Drop for RunningRequest {
    fn drop(&mut self) {
        self.abandon();
    }
}

fn log_timeout(
    line: &RequestLine,
    timeout: Duration,
    replaced_failure: bool,
    node: Option<&Arc<TreeNode>>,
) {
    let (method, path) = (line.method().as_str(), line.path());
    catch_and_log(|| {
        tracing::info!(
            method,
            path,
            ?timeout,
            replaced_failure,
            unfinished = Below::unfinished(node).paths(),
            "request ran out of time"
        );
    });
}

fn log_overrun(line: &RequestLine, node: Option<&Arc<TreeNode>>) {
    let (method, path) = (line.method().as_str(), line.path());
    catch_and_log(|| {
        tracing::warn!(
            method,
            path,
            unfinished = Below::unfinished(node).paths(),
            "request overran its grace"
        );
    });
}

/// Whether any layer has cut a body. It goes from the innermost layer to the others as an extension
/// of the response. Relaxed: it guards no other data.
#[derive(Clone, Default)]
pub(super) struct CutMark(Arc<AtomicBool>);

impl CutMark {
    /// Returns whether this is the first cut.
    pub(super) fn set(&self) -> bool {
        !self.0.swap(true, Relaxed)
    }

    pub(super) fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

const SHORT_PATH: usize = 62;

/// A request's method and path. It leaves out the query, which often holds secrets.
pub(super) struct RequestLine {
    method: Method,
    path: UriPath,
}

/// A copy, because a clone of the `Uri` may allocate, and keeps the server's read buffer alive.
enum UriPath {
    Short { len: u8, bytes: [u8; SHORT_PATH] },
    Long(Box<str>),
}

impl RequestLine {
    pub(super) fn of<B>(request: &Request<B>) -> Self {
        let (method, path) = (request.method().clone(), UriPath::new(request.uri().path()));
        Self { method, path }
    }

    pub(super) fn method(&self) -> &Method {
        &self.method
    }

    pub(super) fn path(&self) -> &str {
        match &self.path {
            UriPath::Short { len, bytes } => {
                std::str::from_utf8(&bytes[..usize::from(*len)]).expect("it was a whole `str`")
            }
            UriPath::Long(path) => path,
        }
    }

    pub(super) fn to_name(&self) -> Name {
        let (method, path) = (self.method.as_str(), self.path());
        let mut name = String::with_capacity(method.len() + 1 + path.len());
        name.extend([method, " ", path]);
        Name::new(name)
    }
}

impl UriPath {
    fn new(path: &str) -> Self {
        if path.len() > SHORT_PATH {
            return Self::Long(path.into());
        }
        let (len, mut bytes) = (path.len() as u8, [0; SHORT_PATH]);
        bytes[..path.len()].copy_from_slice(path.as_bytes());
        Self::Short { len, bytes }
    }
}
