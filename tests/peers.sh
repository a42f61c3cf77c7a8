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

# ocaml_compile SOURCE PROGRAM
# Compiles with OCaml 5.3: the one on the PATH, or else Debian 13's, which is unpacked into a cache.
ocaml_compile() {
    local tree=${XDG_CACHE_HOME:-$HOME/.cache}/fiberscope/ocaml-5.3 as_root=() folder mirror
    local compile=(ocamlopt -g -I +unix unix.cmxa -ccopt -static -ccopt -Wl,--no-warnings)
    if [[ $(ocamlopt -version 2>/dev/null) == 5.3.* ]]; then
        folder=$(mktemp -d)
        cp "$1" "$folder/main.ml"
        "${compile[@]}" "$folder/main.ml" -o "$2"
        rm -r "$folder"
        return
    fi
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    if [ ! -d "$tree" ]; then
        install_missing mmdebstrap:mmdebstrap
        echo "Unpacking OCaml 5.3 from Debian 13 into $tree" >&2
        mirror=$(apt-get indextargets --format '$(REPO_URI) $(RELEASE)' | awk '$2 !~ /-/ { print $1; exit }')
        mkdir -p "${tree%/*}"
        "${as_root[@]}" rm -rf "$tree.partial"
        "${as_root[@]}" mmdebstrap --quiet --variant=extract --include=base-files,dash,gcc,libc6-dev,ocaml \
            trixie "$tree.partial" ${mirror:+"$mirror"}
        "${as_root[@]}" mv "$tree.partial" "$tree"
    fi
    "${as_root[@]}" cp "$1" "$tree/tmp/main.ml"
    "${as_root[@]}" chroot "$tree" "${compile[@]}" /tmp/main.ml -o /tmp/main
    cp "$tree/tmp/main" "$2"
}
