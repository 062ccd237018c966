//! Steps beside, after and inside each other, and handlers that do not always go the same way.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::{extract::State, http::StatusCode};
use idem_runtime::{Attempt, idempotent, testing::crashes};
use tokio::sync::Mutex;

use super::{World, request, routes};

type Done = Result<(), StatusCode>;

async fn step(world: &World, attempt: &Attempt, name: &str) -> Done {
    attempt
        .step(name, world.call(name, &attempt.downstream_key(name)))
        .await
        .map(drop)
}

#[idempotent(scope = global, on_crash = resume)]
async fn tangled(State(world): State<World>, attempt: Attempt) -> Done {
    tokio::try_join!(
        step(&world, &attempt, "left"),
        step(&world, &attempt, "right")
    )?;
    for line in 1..=3 {
        step(&world, &attempt, &format!("line {line}")).await?;
    }
    attempt.step("outer", step(&world, &attempt, "inner")).await
}

#[tokio::test]
async fn steps_in_parallel_in_loops_and_inside_each_other_are_all_crashed() {
    let (names, mut turns) = (
        ["left", "right", "line 1", "line 2", "line 3", "inner"],
        Vec::new(),
    );
    for crash in crashes() {
        let world = World::default();
        let response = crash.run(routes!(resume tangled, world), request()).await;
        assert_eq!(
            (response.status(), names.map(|name| world.count(name))),
            (StatusCode::OK, [1; 6])
        );
        turns.push(format!("{crash:#}"));
    }
    let turn = |crash: &str| turns.iter().find(|turn| turn.contains(crash)).expect(crash);
    for name in names.iter().chain(&["outer"]) {
        for crash in [
            "before step # ran",
            "after step # ran, before it was saved",
            "after step # was saved",
        ] {
            let turn = turn(&format!(
                "{}; the client was gone",
                crash.replace('#', &format!("{name:?}"))
            ));
            assert!(turn.contains("DIED"), "{turn}");
        }
    }
    // Either of two steps can be the one that is left over.
    assert!(turn(r#"before step "left" ran; the client retried"#).contains(r#"skipped "right""#));
    assert!(turn(r#"before step "right" ran; the client retried"#).contains(r#"skipped "left""#));
}

#[idempotent(scope = global, on_crash = resume)]
async fn counts(State((world, steps)): State<(World, usize)>, attempt: Attempt) -> Done {
    for number in 0..steps {
        step(&world, &attempt, &number.to_string()).await?;
    }
    Ok(())
}

#[tokio::test]
async fn each_step_adds_the_same_number_of_turns() {
    let mut turns = [0; 4];
    for (steps, turns) in turns.iter_mut().enumerate() {
        for crash in crashes() {
            let state = (World::default(), steps);
            assert_eq!(
                crash
                    .run(routes!(resume counts, state), request())
                    .await
                    .status(),
                StatusCode::OK
            );
            *turns += 1;
        }
    }
    assert_eq!(turns, [14, 27, 40, 53]);
}

#[idempotent(scope = global, on_crash = resume)]
async fn wavers(State((world, turn)): State<(World, usize)>, attempt: Attempt) -> Done {
    step(&world, &attempt, "charge").await?;
    match turn % 3 {
        0 => step(&world, &attempt, "post").await,
        1 => step(&world, &attempt, &format!("courier {turn}")).await,
        _ => Ok(()),
    }
}

#[tokio::test]
async fn a_handler_that_takes_another_way_is_crashed_there_or_not_at_all() {
    let mut turns = Vec::new();
    for (turn, crash) in crashes().enumerate() {
        let state = (World::default(), turn);
        let response = crash.run(routes!(resume wavers, state), request()).await;
        assert_eq!(
            (response.status(), state.0.count("charge")),
            (StatusCode::OK, 1)
        );
        turns.push(format!("{crash:#}"));
    }
    assert_eq!(turns.len(), 40);
    assert!(turns.iter().any(|turn| turn.contains(r#" step "courier "#)));
    assert!(
        turns
            .iter()
            .any(|turn| turn.contains("The handler took another way, so there was no crash"))
    );
}

#[idempotent(scope = global, on_crash = resume)]
async fn locks(State((world, lock)): State<(World, Arc<Mutex<()>>)>, attempt: Attempt) -> Done {
    let _held = lock.lock().await;
    step(&world, &attempt, "charge").await
}

#[tokio::test(start_paused = true)]
async fn a_process_that_has_stopped_does_not_keep_its_locks_for_ever() {
    for crash in crashes() {
        let state = (World::default(), Arc::<Mutex<()>>::default());
        let response = crash.run(routes!(resume locks, state), request()).await;
        assert_eq!(
            (response.status(), state.0.count("charge")),
            (StatusCode::OK, 1)
        );
    }
}

#[idempotent(scope = global, on_crash = resume)]
async fn stumbles(
    State((world, calls)): State<(World, Arc<AtomicUsize>)>,
    attempt: Attempt,
) -> Done {
    step(&world, &attempt, "charge").await?;
    if calls.fetch_add(1, SeqCst) < 6 {
        return Err(StatusCode::BAD_GATEWAY);
    }
    step(&world, &attempt, "ship").await
}

#[tokio::test]
async fn a_mock_that_fails_for_a_while_is_outlasted_with_no_backoff() {
    let mut turns = Vec::new();
    for crash in crashes() {
        let state = (World::default(), Arc::<AtomicUsize>::default());
        let response = crash.run(routes!(resume stumbles, state), request()).await;
        assert_eq!(
            (response.status(), state.0.count("ship")),
            (StatusCode::OK, 1)
        );
        turns.push(crash.to_string());
    }
    assert!(turns.contains(&"before the failure was stored; the client was gone".into()));
    assert!(turns.contains(&r#"before step "ship" ran; the client was gone"#.into()));
}
