//! The shapes of a join.

/// Calls `$each!` for the tuples of 2 to 12 futures, with a future's type, its value's type and a
/// binding for each element.
macro_rules! for_each_tuple {
    ($each:ident) => {
        $crate::work::for_each_tuple!($each:
            F1 T1 f1, F2 T2 f2, F3 T3 f3, F4 T4 f4, F5 T5 f5, F6 T6 f6,
            F7 T7 f7, F8 T8 f8, F9 T9 f9, F10 T10 f10, F11 T11 f11, F12 T12 f12
        );
    };
    ($each:ident: $only:ident $value:ident $binding:ident) => {};
    ($each:ident: $first:ident $value:ident $binding:ident, $($rest:tt)+) => {
        $each!($first $value $binding, $($rest)+);
        $crate::work::for_each_tuple!($each: $($rest)+);
    };
}
pub(crate) use for_each_tuple;
