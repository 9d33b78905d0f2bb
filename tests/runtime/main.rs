//! One suite that holds every adapter to the `Runtime` trait. Each build runs it on its own runtime and drivers.

mod contract;
mod forbidden;

macro_rules! suite {
    ($module:ident, $runtime:ty, $driver:ident) => {
        suite!($module, $runtime, $driver:
            spawned_tasks_run_and_are_abandoned_with_main,
            sleepers_wake_in_order_and_not_early,
            no_wake_up_from_another_thread_is_lost,
            bytes_cross_a_socket_both_ways_at_once,
            a_send_starts_where_it_is_told,
            the_end_of_the_stream_is_zero_bytes,
            finishing_ends_one_direction_only,
            a_send_to_a_closed_peer_is_an_error,
            sectors_of_a_file_are_read_side_by_side_if_there_is_a_ring,
            dropping_both_halves_closes_the_socket_under_a_pending_receive
        );
    };
    ($module:ident, $runtime:ty, $driver:ident: $($test:ident),+) => {
        mod $module {
            use almandine_core::runtime::{IoDriver, Runtime};
            $(
                #[test]
                fn $test() {
                    let driver = <$runtime>::probe(Some(IoDriver::$driver)).unwrap().driver;
                    assert_eq!(driver, IoDriver::$driver);
                    crate::contract::within_a_minute(driver, move || <$runtime>::block_on(driver, crate::contract::$test::<$runtime>()));
                }
            )+
        }
    };
}

#[cfg(feature = "monoio")]
suite!(monoio_on_io_uring, almandine_runtime_monoio::Monoio, IoUring);
#[cfg(feature = "monoio")]
suite!(monoio_on_epoll, almandine_runtime_monoio::Monoio, Epoll);
#[cfg(feature = "glommio")]
suite!(glommio, almandine_runtime_glommio::Glommio, IoUring);
