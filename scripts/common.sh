# shellcheck shell=bash
# What quickstart's modes share: messages, checks of the machine, and the build.

top=$(dirname "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")")

# shellcheck source=scripts/packages.sh
. "$top/scripts/packages.sh"

say() {
    printf '==> %s\n' "$*"
}

die() {
    printf 'quickstart: %s\n' "$*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        command -v sudo >/dev/null || die "this step needs root or sudo: $*"
        sudo "$@"
    fi
}

require_fuse_device() {
    [[ -c /dev/fuse ]] ||
        die "/dev/fuse is missing: run 'sudo modprobe fuse', or start the container with" \
            "'--device /dev/fuse --cap-add SYS_ADMIN'"
    (: <>/dev/fuse) 2>/dev/null ||
        die "$(id -un) cannot open /dev/fuse ($(stat -c 'mode %a, owner %U' /dev/fuse)):" \
            "it should have mode 666, and a container must be given the device"
}

# Without it fusermount3 mounts for a user but cannot unmount. systemd and Docker make this link;
# a system that has run under neither may lack it.
provide_mtab() {
    [[ ! -e /etc/mtab ]] || return 0
    say "Linking /etc/mtab to /proc/self/mounts, which fusermount3 needs"
    as_root ln -sf ../proc/self/mounts /etc/mtab
}

require_recent_libfuse() {
    local version
    version=$(installed_version libfuse3-dev)
    if [[ -z $version ]]; then
        update_package_lists
        version=$(available_version libfuse3-dev)
    fi
    dpkg --compare-versions "$version" ge 3.14 ||
        die "this system's libfuse3 is ${version:-missing}, and larderfs needs 3.14 or later" \
            "(Debian 12, Ubuntu 24.04, or newer)"
}

# prepare PACKAGE...: checks the machine, then installs these and whatever the build needs.
prepare() {
    command -v apt-get >/dev/null ||
        die "this needs Debian or Ubuntu; elsewhere, install the libraries named in configure.ac" \
            "and run 'autoreconf -i && ./configure && make'"
    require_fuse_device
    require_recent_libfuse
    install_packages gcc libc6-dev make autoconf automake 'pkgconf|pkg-config' fuse3 libfuse3-dev \
        'libcurl4-openssl-dev|libcurl4-gnutls-dev' libuv1-dev libsqlite3-dev libxxhash-dev \
        libxml2-dev libjansson-dev zlib1g-dev libzstd-dev libsodium-dev \
        libsystemd-dev gnuplot-nox "$@"
    # Some 32-bit ports have no ISA-L.
    is_installed libisal-dev || update_package_lists
    [[ -z $(available_version libisal-dev) ]] || install_packages libisal-dev
    provide_mtab
}

# compile FOLDER CONFIGURE_OPTION...
compile() {
    local folder=$top/$1
    say "Building in $1/"
    shift
    mkdir -p "$folder"
    # Configured every time, since the installed packages may have changed since the last.
    (cd "$folder" && ../configure --quiet "$@")
    make -C "$folder" --no-print-directory -s -j"$(nproc)"
}

# build FOLDER CONFIGURE_OPTION...
build() {
    (cd "$top" && autoreconf --install)
    compile "$@"
}

# wait_for PID COMMAND...: until the command succeeds. Fails if the process ends first.
wait_for() {
    local pid=$1 deadline=$((SECONDS + 30))
    shift
    until "$@"; do
        kill -0 "$pid" 2>/dev/null || return 1
        ((SECONDS < deadline)) || die "gave up waiting for: $*"
        sleep 0.05
    done
}
