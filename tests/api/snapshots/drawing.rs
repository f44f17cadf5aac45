//! The text of a snapshot.

use std::future::pending;
use std::time::Duration;

use tokio::time::sleep;

use super::trees::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_tree_has_names_states_counts_ages_and_deadlines() {
    let group: Group = named("tenants").timeout(ms(60_000)).limit(2).build();
    group.spawn(async { Ok(()) });
    group.named("beta").spawn(pipeline());
    let line = line!() + 1;
    group.spawn(pending());
    group.named("late").spawn(pending());
    sleep(ms(41_000)).await;
    let expected = [
        r#"group "tenants": 2 running, 1 queued, 1 succeeded, 41 s, deadline in 19 s"#,
        r#"├─ task "beta": waiting, 41 s"#,
        r#"│  └─ group "pipeline": 1 running, 41 s, deadline in 19 s"#,
        r#"│     └─ task "store": waiting, 41 s"#,
        r#"├─ task #2: waiting"#,
        r#"└─ task "late": queued, 41 s"#,
    ];
    let snapshot = group.snapshot();
    assert_eq!(drawn(&snapshot), expected);
    assert_eq!(format!("{snapshot:?}"), snapshot.to_string());
    let place = format!("task #2 at {}:{line}:", file!());
    assert!(snapshot.to_string().contains(&place), "{snapshot}");

    let unnamed = &snapshot.children()[1];
    assert_eq!(unnamed.location().unwrap().line(), line);
    assert_eq!((unnamed.age(), unnamed.counts()), (None, None));
    assert_eq!(find(&snapshot, "store").age(), Some(ms(41_000)));
    assert_eq!(snapshot.counts(), Some(group.counts()));
}

#[tokio::test(start_paused = true)]
async fn siblings_are_folded_only_if_all_below_them_looks_alike_too() {
    let group = Group::new();
    for round in 0..3 {
        for is_nested in [true, false] {
            group.named("client").spawn(async move {
                if is_nested {
                    pipeline().await
                } else {
                    pending().await
                }
            });
        }
        group.spawn(pending());
        sleep(ms(3000 + round)).await;
    }
    let expected = [
        "group: 9 running, 9 s",
        r#"├─ 3 × task "client": waiting, the oldest 9 s"#,
        r#"│  └─ group "pipeline": 1 running, 9 s"#,
        r#"│     └─ task "store": waiting, 9 s"#,
        r#"├─ 3 × task "client": waiting, the oldest 9 s"#,
        "└─ 3 × task: waiting",
    ];
    assert_eq!(drawn(&group.snapshot()), expected);
    assert_eq!(group.snapshot().children().len(), 9);
}

#[tokio::test(start_paused = true)]
async fn a_name_cannot_forge_a_line_or_reach_the_terminal() {
    let name = "a\"\n└─ b\u{1b}[2J";
    let group: Group = named(name).build();
    group.named(name).spawn(pipeline());
    let error = group.wait_timeout(ms(5)).await.unwrap_err();
    let snapshot = error.snapshot().unwrap();
    assert_eq!(snapshot.name(), Some(name));
    assert_eq!(drawn(snapshot).len(), 4);
    assert!(!snapshot.to_string().contains('\u{1b}'));
    assert!(!format!("{error:?}").contains(char::is_control));
}

#[tokio::test(start_paused = true)]
async fn ages_are_in_the_largest_unit_of_which_there_are_two() {
    let ages = [
        (1, "1000 ms"),
        (119, "119 s"),
        (120, "2 min"),
        (7200, "2 h"),
        (259_200, "3 days"),
    ];
    for (seconds, text) in ages {
        let group = Group::<()>::new();
        sleep(Duration::from_secs(seconds)).await;
        assert_eq!(
            drawn(&group.snapshot()),
            [format!("group: 0 running, {text}")]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_thread_whose_clock_is_behind_sees_an_age_of_zero() {
    sleep(Duration::from_secs(100_000)).await;
    let group: Group = builder().timeout(ms(10)).build();
    group.named("late").spawn(pending());
    let spawner = group.spawner();
    let snapshot = std::thread::spawn(move || spawner.snapshot())
        .join()
        .unwrap();
    assert_eq!(snapshot.age(), Some(Duration::ZERO));
    assert_eq!(find(&snapshot, "late").age(), Some(Duration::ZERO));
}
