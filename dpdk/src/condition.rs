//! What a driver reports of its device: resets, removal, and repairs of its own.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::sys;

const RESET: sys::rte_eth_event_type = sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_RESET;
const REMOVED: sys::rte_eth_event_type = sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_RMV;
const RECOVERING: sys::rte_eth_event_type = sys::rte_eth_event_type_RTE_ETH_EVENT_ERR_RECOVERING;
const RECOVERED: sys::rte_eth_event_type = sys::rte_eth_event_type_RTE_ETH_EVENT_RECOVERY_SUCCESS;
const NOT_RECOVERED: sys::rte_eth_event_type = sys::rte_eth_event_type_RTE_ETH_EVENT_RECOVERY_FAILED;

#[derive(Default)]
pub struct Condition {
    lost: AtomicBool,
    recovering: AtomicBool,
}

impl Condition {
    /// Follows a started port. The error is DPDK's status.
    pub fn follow(port: u16) -> Result<&'static Self, c_int> {
        let condition: &'static Self = Box::leak(Box::default());
        for event in [RESET, REMOVED, RECOVERING, RECOVERED, NOT_RECOVERED] {
            let argument = std::ptr::from_ref(condition).cast_mut().cast();
            // SAFETY: `note` takes the argument for what it is, and it is never freed.
            match unsafe { sys::rte_eth_dev_callback_register(port, event, Some(note), argument) } {
                0 => {}
                status => return Err(status),
            }
        }
        Ok(condition)
    }

    /// Its queues are gone for good, as a virtual function's are when its card is reset.
    pub fn is_lost(&self) -> bool {
        self.lost.load(SeqCst)
    }

    /// Whether DPDK's control functions may be called for it.
    pub fn may_be_asked(&self) -> bool {
        !self.is_lost() && !self.recovering.load(SeqCst)
    }
}

/// Runs on one of DPDK's threads.
unsafe extern "C" fn note(
    _: u16,
    event: sys::rte_eth_event_type,
    condition: *mut c_void,
    _: *mut c_void,
) -> c_int {
    // SAFETY: `follow` registered it with a condition that is never freed.
    let condition = unsafe { &*condition.cast::<Condition>() };
    match event {
        RECOVERING | RECOVERED => condition.recovering.store(event == RECOVERING, SeqCst),
        _ => condition.lost.store(true, SeqCst),
    }
    0
}
