# shellcheck shell=bash
# What the demonstrations of several machines share. Each runs as root in a network namespace of
# its own, which holds a bridge; its hosts are further namespaces, and all end with it.

larderfs=${top:?source common.sh first}/build/larderfs
started=()
mounts=()
declare -A hosts

# enter_lan SCRIPT PACKAGE...: builds, and runs the script again inside the namespace.
enter_lan() {
    local script=$1
    shift
    if [[ ${LARDERFS_IN_LAN-} != yes ]]; then
        prepare iproute2 nftables util-linux "$@"
        build build
        as_root unshare --net env LARDERFS_IN_LAN=yes "$script"
        exit
    fi
    PATH=$PATH:/usr/sbin:/sbin
    work=$(mktemp -d)
    trap leave_lan EXIT
    cd "$work" || exit
    ip link set lo up
    # Left alone, a bridge takes the lowest address of its ports, and so changes it.
    ip link add bridge address 02:00:00:00:00:fe type bridge mcast_snooping 0
    ip address add 10.76.0.254/24 dev bridge
    ip link set dev bridge up
}

leave_lan() {
    local index
    for ((index = ${#started[@]} - 1; index >= 0; index--)); do
        kill "${started[index]}" 2>/dev/null || true
        wait "${started[index]}" || true
    done
    for index in "${mounts[@]}"; do
        fusermount3 -uzq "$index" 2>/dev/null || true
    done
    cd / && rm -rf --one-file-system "$work"
}

has_own_namespace() {
    [[ $(readlink "/proc/$1/ns/net") != "$(readlink /proc/self/ns/net)" ]]
}

# add_host NAME: its eth0 is on the bridge.
add_host() {
    unshare --net sleep infinity &
    hosts[$1]=$!
    started+=($!)
    wait_for $! has_own_namespace $!
    ip link add name "$1" type veth peer name eth0 netns "${hosts[$1]}"
    ip link set dev "$1" master bridge up
    on "$1" ip address add "10.76.0.${#hosts[@]}/24" dev eth0
    on "$1" ip link set eth0 up
}

# on HOST COMMAND...
on() {
    nsenter --target "${hosts[$1]}" --net "${@:2}"
}

# start_on HOST COMMAND...: in the background, until the end.
start_on() {
    nsenter --target "${hosts[$1]}" --net "${@:2}" &
    started+=($!)
}

# mount_on HOST URL OPTIONS: on the folder HOST.
mount_on() {
    mkdir "$1"
    mounts+=("$work/$1")
    start_on "$1" "$larderfs" -f -o "cache_dir=$1.cache,iface=eth0,$3" "$2" "$1"
    wait_for "${started[-1]}" mountpoint -q "$1" || die "$1 could not mount"
}

make_files() {
    local number
    mkdir -p www/data
    for number in 1 2 3 4 5 6 7 8; do
        head -c 4M /dev/urandom >"www/data/sample $number.bin"
    done
    echo "One copy for everybody." >"www/read me.txt"
    find www -exec touch -d yesterday {} +
}

# show_status HOST FIRST_LINE: the status from that line on.
show_status() {
    say "larderfs status $1"
    "$larderfs" status "$1" | sed -n "/^$2/,\$s/^/    /p"
}
