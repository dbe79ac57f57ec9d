# shellcheck shell=bash
# Getting the distribution's packages. Part of common.sh.

# The system tests look here too.
unpacked=${top:?}/build-servers
package_lists_updated=false

apt_as_root() {
    # needrestart would restart the machine's own services after an installation.
    as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
        apt-get -qq -o DPkg::Lock::Timeout=300 "$@"
}

update_package_lists() {
    if ! $package_lists_updated; then
        say "Updating the package lists"
        # One broken source is no reason to stop; a package that is needed fails by itself later.
        apt_as_root update || say "Not every list could be updated; going on with the others"
        package_lists_updated=true
    fi
}

# Both print nothing if there is none.
installed_version() {
    { dpkg-query -W -f '${db:Status-Status} ${Version}\n' "$1" 2>/dev/null || true; } |
        awk '$1 == "installed" && !seen++ { print $2 }'
}

available_version() {
    LC_ALL=C apt-cache policy "$1" | awk '$1 == "Candidate:" && $2 != "(none)" { print $2 }'
}

# is_installed 'A|B': whether any of them is.
is_installed() {
    local name
    for name in ${1//|/ }; do
        [[ -z $(installed_version "$name") ]] || return 0
    done
    return 1
}

# Installs those that are missing. 'A|B' is content with either, and otherwise installs A.
install_packages() {
    local wanted missing=() options=(-o Dpkg::Use-Pty=0 -o Dpkg::Options::=--force-confold)
    for wanted; do
        is_installed "$wanted" || missing+=("${wanted%%|*}")
    done
    ((${#missing[@]})) || return 0
    update_package_lists
    say "Installing ${missing[*]}"
    # A CI machine need not survive a power cut, and dpkg syncs every file.
    [[ ${CI-} != true ]] || options+=(-o Dpkg::Options::=--force-unsafe-io)
    apt_as_root install -y --no-install-recommends --no-remove "${options[@]}" "${missing[@]}" \
        >/dev/null
}

# Installing a web server's package starts it on port 80 and enables it at boot, and installing a
# module reloads the server that is already there. Unpacking into the checkout does neither.
unpack_packages() {
    local downloads=$unpacked/downloads archive libraries
    update_package_lists
    say "Unpacking $* into ${unpacked##*/}/"
    rm -rf "$downloads"
    mkdir -p "$downloads"
    (cd "$downloads" && apt-get -qq download "$@")
    for archive in "$downloads"/*.deb; do
        libraries=$(dpkg-deb --field "$archive" Depends | tr , '\n' |
            awk '$1 ~ /^z?lib/ && $1 !~ /^libnginx/ { sub(/:.*/, "", $1); print $1 }')
        # shellcheck disable=SC2086 # a list of words
        install_packages $libraries
        dpkg-deb --extract "$archive" "$unpacked"
    done
    rm -rf "$downloads"
}

# server_root FILE...: prints the prefix under which all of them are found, or fails.
server_root() {
    local root file
    for root in "$unpacked" ""; do
        for file; do
            [[ -e $root$file ]] || continue 2
        done
        printf '%s\n' "$root"
        return 0
    done
    return 1
}

provide_lighttpd() {
    server_root /usr/sbin/lighttpd >/dev/null || unpack_packages lighttpd
}

provide_webfs() {
    server_root /usr/bin/webfsd >/dev/null || unpack_packages webfs
}

provide_memcached() {
    server_root /usr/bin/memcached >/dev/null || unpack_packages memcached
}

provide_caddy() {
    server_root /usr/bin/caddy >/dev/null || unpack_packages caddy
}

# Always both, because a module only loads into the version that it was built for.
provide_nginx() {
    server_root /usr/sbin/nginx /usr/lib/nginx/modules/ngx_http_dav_ext_module.so >/dev/null ||
        unpack_packages nginx libnginx-mod-http-dav-ext
}

provide_varnish() {
    server_root /usr/sbin/varnishd >/dev/null || unpack_packages varnish
}
