//! Misuses that must not compile.
//!
//! Each is two doctests that differ in one statement. The right one compiles, which shows that
//! the wrong one fails because of that statement.

macro_rules! misuses {
    ($($name:ident { $($setup:tt)* } right { $($right:tt)* } wrong { $($wrong:tt)* })+) => {$(
        #[doc = misuses!(@test "no_run", $($setup)* $($right)*)]
        #[doc = misuses!(@test "compile_fail", $($setup)* $($wrong)*)]
        mod $name {}
    )+};
    (@test $mode:literal, $($code:tt)*) => {
        concat!(
            "```", $mode, "\n",
            "use std::time::Duration;\nuse taskgroup::*;\n",
            "async fn done() -> Result<(), BoxError> { Ok(()) }\n",
            "#[deny(unused_must_use, deprecated)] async fn body() -> Result<(), BoxError> {\n",
            stringify!($($code)*),
            "\nOk(()) }\n```",
        )
    };
}

misuses! {
    a_task_that_borrows_from_its_caller { let (group, text) = (<TaskGroup>::new(), String::new()); }
    right { group.spawn(async move { println!("{text}"); Ok(()) }); }
    wrong { group.spawn(async { println!("{text}"); Ok(()) }); }

    a_task_that_is_not_send { let group = <TaskGroup>::new(); }
    right { group.spawn(async { let _held = std::sync::Arc::new(1); done().await }); }
    wrong { group.spawn(async { let _held = std::rc::Rc::new(1); done().await }); }

    a_local_task_that_is_sent_to_another_thread { let (group, held) = (<TaskGroup>::new(), std::rc::Rc::new(1)); }
    right { group.spawn_local(async move { drop(held); Ok(()) }); }
    wrong { group.spawn(async move { drop(held); Ok(()) }); }

    a_drain_loop_that_would_skip_outcomes { let mut group = <TaskGroup>::new(); }
    right { while group.uncollected() > 0 { group.join_next().await; } }
    wrong { while !group.is_empty() { group.join_next().await; } }

    a_spawn_after_the_wait { let group = <TaskGroup>::new(); }
    right { group.spawn(done()); group.wait().await?; }
    wrong { group.wait().await?; group.spawn(done()); }

    a_task_that_waits_for_its_own_group { let group = <TaskGroup>::new(); }
    right { group.spawner().spawn(done()); }
    wrong { group.spawner().wait().await?; }

    a_wait_whose_result_is_ignored { let group = <TaskGroup>::new(); }
    right { group.wait().await?; }
    wrong { group.wait().await; }

    a_slot_used_twice { let group = <TaskGroup>::new(); let slot = group.reserve().await?; }
    right { slot.spawn(done()); }
    wrong { slot.spawn(done()); slot.spawn(done()); }

    a_group_dropped_at_once {}
    right { let _group = <TaskGroup>::new(); }
    wrong { <TaskGroup>::new(); }

    a_context_dropped_at_once { let parent = Ctx::new(); }
    right { let _child = parent.with_timeout(Duration::ZERO); }
    wrong { parent.with_timeout(Duration::ZERO); }

    a_token_borrowed_past_its_context { let ctx = Ctx::new(); let token = ctx.token(); }
    right { token.cancelled().await; drop(ctx); }
    wrong { drop(ctx); token.cancelled().await; }

    two_waits_on_one_timer { let mut timer = Timer::new(); let first = timer.sleep(Duration::ZERO); }
    right { first.await; timer.sleep(Duration::ZERO).await; }
    wrong { timer.sleep(Duration::ZERO).await; first.await; }

    a_permit_dropped_at_once { let semaphore = Semaphore::new(1); }
    right { let _permit = semaphore.acquire().await?; }
    wrong { semaphore.acquire().await?; }

    a_permit_released_twice { let permit = Semaphore::new(1).try_acquire()?; }
    right { drop(permit); }
    wrong { drop(permit.clone()); drop(permit); }

    a_member_done_twice { let guard = WaitGroup::new().add()?; }
    right { drop(guard); }
    wrong { drop(guard.clone()); drop(guard); }

    a_member_done_at_once { let members = WaitGroup::new(); }
    right { let _guard = members.add()?; }
    wrong { members.add()?; }

    a_member_that_was_never_added { let members = WaitGroup::new(); }
    right { let _guard: WaitGuard = members.add()?; }
    wrong { let _guard: WaitGuard = WaitGuard(members); }

    a_join_of_one {}
    right { TaskGroup::builder().try_join((done(), done())).await?; }
    wrong { TaskGroup::builder().try_join((done(),)).await?; }

    a_match_that_a_new_kind_would_break { use ErrorKind::*; }
    right { match Failed { Failed | Panicked | Cancelled | TimedOut => {} _ => {} } }
    wrong { match Failed { Failed | Panicked | Cancelled | TimedOut => {} } }
}
