# shellcheck shell=bash
# Shared by the scripts in this folder: installs what is missing, and says so.

RUST_NEEDED=1.95

say() { printf '%s\n' "$*" >&2; }

die() {
    say "error: $*"
    exit 1
}

# Runs a command as root, through sudo if need be.
as_root() {
    if [[ $EUID -eq 0 ]]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        say "This needs root, and there is no sudo: $*"
        return 1
    fi
}

apt_get() {
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 "$@" >/dev/null
}

update_package_lists() {
    [[ -n ${package_lists_are_fresh:-} ]] || apt_get update || return
    package_lists_are_fresh=yes
}

# Installs those of the Debian or Ubuntu packages named that are missing. Fails if it cannot.
install_packages() {
    local package missing=()
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) =~ (^|$'\n')installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        say "There is no apt here, so taking it that you have the equivalents of: ${missing[*]}"
        return 0
    fi
    say "Installing ${missing[*]}"
    update_package_lists && apt_get install -y --no-install-recommends "${missing[@]}" || return
    # Debian starts the servers that it installs, and the tests and benchmarks start their own.
    for package in "${missing[@]}"; do
        if [[ $package =~ ^(bird2|kamailio|prometheus|redis-server)$ && -d /run/systemd/system ]]; then
            as_root systemctl disable --now --quiet "${package/bird2/bird}" || true
        fi
    done
}

need_packages() {
    install_packages "$@" || die "cannot install packages; as root, run: apt-get install $*"
}

rust_is_new_enough() {
    local version
    command -v cargo >/dev/null && version=$(rustc --version 2>/dev/null) || return
    version=${version#rustc }
    printf '%s\n' "$RUST_NEEDED" "${version%% *}" | sort --check=quiet --version-sort
}

apt_has_new_rust() {
    local version
    version=$(LC_ALL=C apt-cache policy "$1" 2>/dev/null | awk '/Candidate: [0-9]/ { print $2 }')
    [[ -n $version ]] && dpkg --compare-versions "$version" ge "$RUST_NEEDED"
}

# Leaves a Rust that is new enough on PATH, without changing the user's default toolchain or profile.
need_rust() {
    local suffix rustup_bin=${CARGO_HOME:-$HOME/.cargo}/bin
    rust_is_new_enough && return
    PATH=$rustup_bin:$PATH
    rust_is_new_enough && return

    if ! command -v rustup >/dev/null; then
        command -v apt-get >/dev/null && update_package_lists
        # Debian keeps a recent Rust, for its browsers, under the name rustc-web.
        for suffix in "" -web; do
            if apt_has_new_rust "rustc$suffix"; then
                say "Installing rustc$suffix cargo$suffix"
                apt_get install -y --no-install-recommends "rustc$suffix" "cargo$suffix" &&
                    rust_is_new_enough && return
            fi
        done
        need_packages ca-certificates curl
        say "Installing rustup in $rustup_bin"
        curl --proto '=https' --tlsv1.2 -fsS https://sh.rustup.rs |
            sh -s -- -y --no-modify-path --default-toolchain none >&2
    fi
    export RUSTUP_TOOLCHAIN=$RUST_NEEDED
    if ! rustup toolchain list | grep -q "^$RUST_NEEDED-"; then
        say "Installing Rust $RUST_NEEDED with rustup"
        rustup toolchain install "$RUST_NEEDED" --profile minimal --component clippy,rustfmt >&2
    fi
    rust_is_new_enough || die "sosedge needs Rust $RUST_NEEDED or newer: see https://rustup.rs"
}

# What a build with the `dpdk` feature needs, besides Rust.
BUILD_PACKAGES=(build-essential pkg-config libclang-dev libdpdk-dev)

# Everything that `cargo build` needs.
need_build_tools() {
    need_packages "${BUILD_PACKAGES[@]}"
    need_rust
}

# The programs that the tests hold the edge against.
# shellcheck disable=SC2034
TEST_PACKAGES=(baresip bird2 curl dnsmasq-base dpkg-dev ethtool freediameter-extensions freediameterd iproute2 iputils-ping kamailio kamailio-tls-modules kamailio-utils-modules libxml2-utils nftables openssl prometheus python3-cryptography python3-scapy redis-server sip-tester sngrep socat systemd tcpdump tshark valgrind)
