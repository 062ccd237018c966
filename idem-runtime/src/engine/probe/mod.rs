//! Where the crash tester watches the engine, and stops it. Without the feature `testing`, both
//! macros leave no code.

#[cfg(feature = "testing")]
mod hooks;

#[cfg(feature = "testing")]
pub(crate) use self::hooks::{
    CAUSE, Fate, Note, Point, Probe, Side, Trouble, WIRE, Wire, around, gate, note_cause,
    note_response,
};

/// Makes `$future` a point at which a process can crash. `$lost` is its output if its answer is
/// lost.
macro_rules! crash_point {
    ($engine:expr, $point:ident($($field:expr),*), $future:expr, $lost:expr) => {{
        #[cfg(feature = "testing")]
        let future = {
            use $crate::engine::{Engine, probe};
            let watching = Option::<&Engine>::from($engine).and_then(|engine| engine.probe.as_deref());
            probe::around(watching.map(|to| (to, probe::Point::$point($($field),*))), $future, || $lost)
        };
        #[cfg(not(feature = "testing"))]
        let future = $future;
        future
    }};
}

/// Tells the tester of something that it cannot see in the store.
macro_rules! note {
    ($engine:expr, $($note:tt)*) => {
        #[cfg(feature = "testing")]
        if let Some(probe) = Option::<&$crate::engine::Engine>::from($engine).and_then(|e| e.probe.as_deref()) {
            probe.note($crate::engine::probe::Note::$($note)*);
        }
    };
}

pub(crate) use {crash_point, note};
