//! An owner that it makes is its child, and moves up if it outlives it.

use futures::FutureExt;
use taskgroup::{Snapshot, Spawner, State};
use tokio::sync::oneshot;

use crate::support::*;
use crate::tree::every_kind::*;
use crate::tree::setup::{Setup, Work};

/// The group whose snapshots the tests take.
struct Root(Group);

#[derive(Clone)]
struct View(Spawner<(), &'static str>);

impl Root {
    fn new() -> (Self, View) {
        let group: Group = builder().name("root").build();
        let view = View(group.spawner());
        (Self(group), view)
    }

    /// Runs `host` as a task in which `kind` can run.
    async fn run(&mut self, kind: Kind, host: impl Future<Output = ()> + Send + 'static) {
        let (task, host) = (self.0.named("host"), host.map(Ok).boxed());
        match kind.is_local() {
            true => task.spawn_local(host),
            false => task.spawn(host),
        };
        self.0.join_next().await.unwrap().unwrap();
    }
}

impl View {
    /// The nodes above each one that is named "inner", from the root down.
    fn paths(&self) -> Vec<Vec<Snapshot>> {
        let (mut paths, mut unvisited) = (Vec::new(), vec![(Vec::new(), self.0.snapshot())]);
        while let Some((mut path, node)) = unvisited.pop() {
            if node.name() == Some("inner") {
                paths.push(path.clone());
            }
            path.push(node.clone());
            unvisited.extend(node.children().iter().map(|it| (path.clone(), it.clone())));
        }
        paths
    }

    /// The names in each path, with "" for a node that has none.
    fn names(&self) -> Vec<Vec<String>> {
        Vec::from_iter(self.paths().iter().map(|path| names(path)))
    }
}

fn names(path: &[Snapshot]) -> Vec<String> {
    Vec::from_iter(path.iter().map(|node| node.name().unwrap_or("").to_owned()))
}

fn inner_group() -> Group {
    let group = builder().name("inner").build();
    group.spawn(hold(()));
    group
}

/// The names of the nodes that stand for a kind's owner and for its piece.
fn shown_as(kind: Kind) -> &'static [&'static str] {
    match kind {
        Kind::Request | Kind::StreamedBody => &["GET /owner"],
        Kind::RequestInGroup | Kind::StreamedBodyInGroup => &["owner", "GET /owner"],
        Kind::Start => &["", "start"],
        Kind::StageTask => &["", "owner", ""],
        Kind::CleanUp => &["", "clean-up", "owner"],
        _ if kind.is_in_place() => &["owner"],
        _ => &["owner", ""],
    }
}

#[test]
fn an_owner_of_any_kind_is_a_child_of_the_work_that_made_it() {
    for_every_kind(kinds_inside, async |outer, Inside(inner)| {
        let ((mut root, view), (tell, told)) = (Root::new(), oneshot::channel());
        let work = Work::new(async move {
            let _group = inner_group();
            _ = tell.send(view.names());
            Ok(())
        });
        let around =
            Work::new(async move { inner.run(&Setup::default(), work).map(|_| Ok(())).await });
        let host = async move { _ = outer.run(&Setup::default(), around).await };
        root.run(outer, host).await;
        let expected = [&["root", "host"], shown_as(outer), shown_as(inner)].concat();
        assert_eq!(told.await.unwrap(), [expected]);
    });
}

#[test]
fn work_is_shown_as_polling_while_its_code_runs() {
    for_every_kind(once, async |kind, ()| {
        let ((mut root, view), (tell, told)) = (Root::new(), oneshot::channel());
        let work = Work::new(async move {
            let _group = inner_group();
            _ = tell.send(view.paths()[0].last().map(Snapshot::state));
            Ok(())
        });
        let host = async move { _ = kind.run(&Setup::default(), work).await };
        root.run(kind, host).await;
        assert_eq!(told.await.unwrap(), Some(State::Polling));
    });
}

#[test]
fn an_owner_moves_up_however_the_work_that_made_it_ends() {
    // A dropped owner's work ends a moment later, at no certain time.
    let ends = |kind: Kind| kind.ends().filter(|&end| end != End::OwnerIsDropped);
    for_every_kind(ends, async |kind, end| {
        despite_stalls(async |timeout| {
            let ((mut root, view), mut setup) = (Root::new(), Setup::ending(end, timeout));
            setup.grace = ms(1);
            let ((give, mut given), (tell, told)) = (oneshot::channel(), oneshot::channel());
            let (its_setup, its_view) = (setup.clone(), view.clone());
            let work = Work::new(async move {
                _ = give.send(inner_group());
                its_setup.end_as(kind).await
            });
            let host = async move {
                let has_waited = kind.run(&setup, work).await;
                let group = given.try_recv().ok().filter(|_| has_waited);
                // On another thread, a task may still be letting go of its group.
                until(|| group.is_none() || its_view.names() == [["root", "host"]]).await;
                _ = tell.send(group);
            };
            root.run(kind, host).await;
            let Some(_group) = told.await.unwrap() else {
                return false;
            };
            assert_eq!(view.names(), [["root"]]);
            true
        })
        .await;
    });
}

#[test]
fn an_owner_moves_up_no_further_than_to_an_owner_that_goes_on() {
    let goes_on = |kind: Kind| {
        let ends_with_its_work = kind.has_handle() || matches!(kind, Kind::Start | Kind::StageTask);
        (kind.can(End::SiblingEndsAll) && !ends_with_its_work).then_some(())
    };
    for_every_kind(goes_on, async |kind, ()| {
        let ((mut root, view), (give, given)) = (Root::new(), oneshot::channel());
        let setup = Setup::ending(End::SiblingEndsAll, HOUR);
        let work = Work::new(async move {
            _ = give.send(inner_group());
            if kind.is_race() { Err("lost") } else { Ok(()) }
        });
        let its_setup = setup.clone();
        let host = async move { _ = kind.run(&its_setup, work).await };
        let look = async {
            let _group = given.await.unwrap();
            until(|| view.names() == [["root", "host", "owner"]]).await;
            setup.come_to_the_end().now_or_never();
        };
        tokio::join!(root.run(kind, host), look);
    });
}

#[test]
fn an_owner_that_was_made_outside_any_work_is_a_root() {
    for_every_kind(once, async |kind, ()| {
        let ((mut root, view), (tell, told)) = (Root::new(), oneshot::channel());
        let moved_in = inner_group();
        let work = Work::new(async move {
            let made_aside = tokio::spawn(async { Some(inner_group()) }).await;
            let _groups = (moved_in, made_aside);
            _ = tell.send(view.paths().len());
            Ok(())
        });
        let host = async move { _ = kind.run(&Setup::default(), work).await };
        root.run(kind, host).await;
        assert_eq!(told.await.unwrap(), 0);
    });
}
