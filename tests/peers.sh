# Sourced by the scripts beside it.

# install_missing COMMAND:PACKAGE...
# Installs from apt the package of each command or file that is not there, and says so.
install_missing() {
    local pair missing=() as_root=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || [ -e "${pair%%:*}" ] || missing+=("${pair#*:}")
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

# No peer may fetch debug information while it is tested or timed.
unset DEBUGINFOD_URLS

CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/fiberscope

# The one that apt uses.
debian_mirror() {
    apt-get indextargets --format '$(REPO_URI) $(RELEASE)' | awk '$2 !~ /-/ { print $1; exit }'
}

# debian_tree SUITE FOLDER PACKAGE,PACKAGE...
# Unpacks a compiler and these packages of a Debian suite, unless the folder is there.
debian_tree() {
    local as_root=() mirror
    [ ! -d "$2" ] || return 0
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    install_missing mmdebstrap:mmdebstrap
    echo "Unpacking $3 from Debian's $1 into $2" >&2
    mirror=$(debian_mirror)
    mkdir -p "${2%/*}"
    "${as_root[@]}" rm -rf "$2.partial"
    "${as_root[@]}" mmdebstrap --quiet --variant=extract --include=base-files,dash,gcc,libc6-dev,"$3" \
        "$1" "$2.partial" ${mirror:+"$mirror"}
    "${as_root[@]}" mv "$2.partial" "$2"
}

# debian_ocaml SUITE FOLDER
debian_ocaml() {
    debian_tree "$1" "$2" ocaml
}

LIBRARIES=/usr/lib/x86_64-linux-gnu
BOOST_PACKAGES=("$LIBRARIES"/libboost_{context.so:libboost-context-dev,fiber.so:libboost-fiber-dev}
    "$LIBRARIES"/libboost_{coroutine.so:libboost-coroutine-dev,thread.so:libboost-thread-dev})

# Names in $NEW_BOOST a tree with Debian 13's Boost, whose contexts have the layout of 1.81 and later.
find_new_boost() {
    NEW_BOOST=$CACHE/boost-1.83
    debian_tree trixie "$NEW_BOOST" g++,libboost-context-dev,libboost-fiber-dev,libboost-coroutine-dev
}

# new_boost_compile SOURCE PROGRAM FLAG...
# Compiles a file of fixtures/c in that tree, to a static program.
new_boost_compile() {
    local folder
    find_new_boost
    folder=$(mktemp -d -p "$NEW_BOOST/tmp")
    cp fixtures/c/*.h "fixtures/c/$1" "$folder"
    chroot "$NEW_BOOST" sh -c 'cd "$0" && g++ "$@"' "${folder#"$NEW_BOOST"}" -static -O2 -pthread "$1" -o program "${@:3}"
    mv "$folder/program" "$2"
    rm -r "$folder"
}

# Names in $TARANTOOL the server from Debian's package. It is only unpacked, since installing it starts a service.
find_tarantool() {
    local folder=$CACHE/tarantool
    TARANTOOL=$(command -v tarantool || echo "$folder/usr/bin/tarantool")
    export TARANTOOL
    [ ! -e "$TARANTOOL" ] || return 0
    install_missing "$LIBRARIES"/{libcurl.so.4:libcurl4,libunwind.so.8:libunwind8,libyaml-0.so.2:libyaml-0-2} \
        "$LIBRARIES/libicuuc.so:libicu-dev" "$LIBRARIES/libreadline.so.8:libreadline8" /etc/services:netbase
    mkdir -p "$folder"
    (cd "$folder" && apt-get download -qq tarantool && dpkg-deb -x tarantool_*.deb . && rm tarantool_*.deb)
}

SERVERS=$CACHE/servers

# unpack_server PACKAGE COMMAND
# Puts a Debian package under $SERVERS. It is only unpacked, since installing it starts a service.
unpack_server() {
    [ -z "$(find "$SERVERS"/usr/{bin,sbin} -name "$2" 2>/dev/null)" ] || return 0
    mkdir -p "$SERVERS"
    (cd "$SERVERS" && apt-get download -qq "$1" && dpkg-deb -x ./*.deb . && rm ./*.deb)
}

# run_in_own_namespaces SCRIPT
# Builds the command unless $FIBERSCOPE names one, and goes on as `SCRIPT --inside`. Nothing can leave its network
# namespace, and every process ends with its PID namespace.
run_in_own_namespaces() {
    [ -n "${FIBERSCOPE:-}" ] || cargo build --quiet --locked --release -p fiberscope
    exec unshare --net --pid --mount-proc --kill-child "$1" --inside
}

# Names in $NEW_GO a current Go, if nothing has: conda-forge's where there is micromamba, or else Debian 13's.
find_new_go() {
    if [ -z "${NEW_GO:-}" ] && command -v micromamba >/dev/null; then
        NEW_GO=$CACHE/go/bin/go
        [ -e "$NEW_GO" ] || micromamba create -q -y -p "$CACHE/go" -c conda-forge go-nocgo >&2
    elif [ -z "${NEW_GO:-}" ]; then
        debian_tree trixie "$CACHE/go-1.24" golang-1.24-go
        NEW_GO=$CACHE/go-1.24/usr/lib/go-1.24/bin/go
    fi
    export NEW_GO
}

# Names in $PEERS_PYTHON a Python with Pyroscope's client and a validator, and in $SARIF_SCHEMA the schema that a crate carries.
find_python_peers() {
    export PEERS_PYTHON=$CACHE/python/bin/python SARIF_SCHEMA=$CACHE/python/sarif-2.1.0.json
    [ ! -e "$SARIF_SCHEMA" ] || return 0
    python3 -c 'import ensurepip' 2>/dev/null || install_missing ensurepip:python3-venv
    python3 -m venv "$CACHE/python"
    "$PEERS_PYTHON" -m pip install --quiet --disable-pip-version-check pyroscope-io==1.4.0 jsonschema
    cargo info --quiet serde-sarif@0.8.0 >/dev/null
    cp "$(ls "${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/serde-sarif-0.8.0/src/schema.json | head -1)" "$SARIF_SCHEMA"
}

# python_with_loops PYTHON
# Prints the path of a virtual environment's Python that is that one, with uvloop and gevent.
python_with_loops() {
    local folder
    folder=$CACHE/loops-$(readlink -f "$1" | cksum | cut -d' ' -f1)
    if [ ! -e "$folder/complete" ]; then
        "$1" -c 'import ensurepip' 2>/dev/null || install_missing ensurepip:python3-venv
        "$1" -m venv "$folder" && "$folder/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: uvloop gevent >&2 &&
            touch "$folder/complete" || return
    fi
    echo "$folder/bin/python"
}

# Names in $SUBJECT_PYTHON the Python that the tests look at, if nothing has: Debian's, which is stripped.
find_subject_python() {
    install_missing /usr/bin/python3:python3
    SUBJECT_PYTHON=${SUBJECT_PYTHON:-$(python_with_loops /usr/bin/python3)}
    export SUBJECT_PYTHON
}

# conda_python VERSION
# Prints the path of conda-forge's Python of that version.
conda_python() {
    if ! command -v micromamba >/dev/null; then
        echo "Python $1 comes from conda-forge: install micromamba, and run this again." >&2
        return 2
    fi
    [ -e "$CACHE/python-$1" ] || micromamba create -q -y -p "$CACHE/python-$1" -c conda-forge "python=$1" >&2
    echo "$CACHE/python-$1/bin/python"
}

# Names the compiler in $OCAML, if nothing has: the 5.3 on the PATH, or else Debian 13's.
find_ocaml() {
    if [ -z "${OCAML:-}" ] && [[ $(ocamlopt -version 2>/dev/null) == 5.3.* ]]; then
        OCAML=$(command -v ocamlopt)
    elif [ -z "${OCAML:-}" ]; then
        OCAML=$CACHE/ocaml-5.3
        debian_ocaml trixie "$OCAML"
    fi
    export OCAML
}

# ocaml_compile NAME PROGRAM [dynamic]
# Compiles fixtures/ocaml/NAME.ml with $OCAML, which is an ocamlopt or the root of a tree that has one.
ocaml_compile() {
    local folder compile link=-static as_root=()
    find_ocaml
    if [ -d "$OCAML" ]; then
        [ "$(id -u)" = 0 ] || as_root=(sudo)
        folder=$("${as_root[@]}" mktemp -d -p "$OCAML/tmp")
        compile=(chroot "$OCAML" sh -c 'cd "$0" && ocamlopt "$@"' "${folder#"$OCAML"}")
        # Its C library is newer than ours.
        local libraries=$OCAML/usr/lib/x86_64-linux-gnu
        [ -z "${3:-}" ] || link=-Wl,-rpath,$libraries,--dynamic-linker,$libraries/ld-linux-x86-64.so.2
    else
        folder=$(mktemp -d)
        compile=(env -C "$folder" "$OCAML")
        [ -z "${3:-}" ] || link=-pie
    fi
    "${as_root[@]}" cp "fixtures/ocaml/$1.ml" fixtures/ocaml/stubs.c "$folder"
    "${as_root[@]}" "${compile[@]}" -g -I +unix -I +threads unix.cmxa threads.cmxa stubs.c "$1.ml" -o program \
        -ccopt "$link" -ccopt -Wl,--no-warnings
    "${as_root[@]}" install -o "$(id -u)" "$folder/program" "$2"
    "${as_root[@]}" rm -r "$folder"
}
