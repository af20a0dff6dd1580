//! Finds the installed DPDK, compiles the shim and generates the bindings.

use std::path::PathBuf;
use std::process::{Command, exit};

const FUNCTIONS: &[&str] = &[
    "shim_.*",
    "rte_dev_probe",
    "rte_eal_(init|get_runtime_dir)",
    "rte_eth_(rx|tx)_queue_setup",
    "rte_eth_(allmulticast_enable|promiscuous_enable|macaddr_get)",
    "rte_eth_dev_(get_port_by_name|info_get|socket_id|configure|start|stop|close)",
    "rte_eth_dev_(adjust_nb_rx_tx_desc|default_mac_addr_set|set_mc_addr_list|set_mtu)",
    "rte_eth_dev_callback_register",
    "rte_mempool_in_use_count",
    "rte_openlog_stream",
    "rte_pktmbuf_(pool_create|free_bulk)",
    "rte_thread_(register|unregister)",
];

fn main() {
    println!("cargo::rerun-if-changed=shim");
    let flags = compiler_flags();

    let mut shim = cc::Build::new();
    for flag in &flags {
        shim.flag(flag);
    }
    shim.file("shim/shim.c").opt_level(3).warnings(false).compile("dpdk_shim");
    // After the shim, since the linker resolves from left to right.
    pkg_config::probe_library("libdpdk").expect("pkg-config found it a moment ago");

    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindgen::builder()
        .header("shim/shim.h")
        .clang_args(&flags)
        .allowlist_function(FUNCTIONS.join("|"))
        .allowlist_var("SHIM_.*")
        .opaque_type("rte_mbuf|rte_mempool|_IO_FILE")
        .derive_default(true)
        .generate_comments(false)
        .generate()
        .expect("DPDK's headers parse; is libclang-dev installed?")
        .write_to_file(out.join("bindings.rs"))
        .expect("OUT_DIR is writable");
}

/// The flags that DPDK was built with. Their `-march` is the distribution's baseline, not this machine's.
fn compiler_flags() -> Vec<String> {
    let pkg_config = std::env::var_os("PKG_CONFIG").unwrap_or_else(|| "pkg-config".into());
    match Command::new(pkg_config).args(["--cflags", "libdpdk >= 22.11"]).output() {
        Ok(output) if output.status.success() => {
            String::from_utf8_lossy(&output.stdout).split_whitespace().map(String::from).collect()
        }
        _ => {
            eprintln!("DPDK 22.11 or later was not found. Install libdpdk-dev, libclang-dev and pkg-config,");
            eprintln!("or build with --no-default-features, which leaves the socket driver only.");
            exit(1);
        }
    }
}
