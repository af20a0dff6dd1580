//! Bindings to the installed DPDK, and a safe layer over them.
