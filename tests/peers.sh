# Sourced by the scripts beside it.

# install_missing COMMAND:PACKAGE...
# Installs from apt the package of each command that is not there, and says so.
install_missing() {
    local pair missing=() as_root=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian: install ${missing[*]} or their like, and run this again." >&2
        exit 2
    fi
    echo "Installing with apt what is missing here: ${missing[*]}" >&2
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}
