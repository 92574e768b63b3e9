# shellcheck shell=bash
# Sourced by the other scripts.

root=$(dirname "$(dirname "$(realpath "${BASH_SOURCE[0]}")")")

say() {
	printf '%s\n' "$*" >&2
}

as_root() {
	if ((EUID == 0)); then
		env "$@"
	elif command -v sudo >/dev/null; then
		sudo env "$@"
	else
		say "This needs root, and there is no sudo: $*"
		return 1
	fi
}

is_installed() {
	[[ $(dpkg-query --show --showformat='${db:Status-Status}' "$1" 2>/dev/null) == installed* ]]
}

# without_service PACKAGES COMMAND...: the tests start their own memcached, so if the command
# installs it, its service is neither started nor enabled.
without_service() {
	local status=0

	if [[ " $1 " != *" memcached "* || ! -d /run/systemd/system ]]; then
		"${@:2}"
		return
	fi
	as_root systemctl --quiet mask --runtime memcached.service
	"${@:2}" || status=$?
	as_root systemctl --quiet unmask --runtime memcached.service
	((status)) || as_root systemctl --quiet disable memcached.service
	return "$status"
}

# need PURPOSE...: installs what packages.txt lists for these purposes, if it is missing.
need() {
	local package purposes purpose missing=()

	if ! command -v apt-get >/dev/null; then
		say "No apt-get here: assuming that the equivalents of scripts/packages.txt are installed."
		return
	fi
	while read -r package purposes; do
		for purpose; do
			if [[ " $purposes " == *" $purpose "* ]] && ! is_installed "$package"; then
				missing+=("$package")
				break
			fi
		done
	done < <(grep -v '^#' "$root/scripts/packages.txt")
	((${#missing[@]})) || return 0

	say "Installing ${missing[*]}"
	as_root apt-get update -qq >&2
	without_service "${missing[*]}" as_root DEBIAN_FRONTEND=noninteractive apt-get install -qq \
		--no-install-recommends -o DPkg::Lock::Timeout=120 "${missing[@]}" >&2
}

# unpack PACKAGE FILE: puts one file of a package under build/unpacked, and installs nothing.
unpack() {
	local directory=$root/build/unpacked

	if [[ -e $directory/$2 ]] || command -v "${2##*/}" >/dev/null; then
		return
	fi
	say "Unpacking $2 from $1"
	mkdir -p "$directory"
	if ! (cd "$directory" && apt-get download -qq "$1" 2>/dev/null); then
		as_root apt-get update -qq >&2
		(cd "$directory" && apt-get download -qq "$1")
	fi
	dpkg-deb --fsys-tarfile "$directory/$1"_*.deb | tar -x -C "$directory" "./$2"
	rm "$directory/$1"_*.deb
}

# quietly COMMAND...: shows the command's output only if it fails.
quietly() {
	local output

	output=$("$@" 2>&1) && return
	say "$output"
	return 1
}

# configure NAME [MESON_OPTION]...: sets up build/NAME, and points LARDER_BUILD at it.
configure() {
	export LARDER_BUILD=$root/build/$1
	shift
	if [[ -f $LARDER_BUILD/build.ninja ]]; then
		quietly meson setup --reconfigure "$@" "$LARDER_BUILD" "$root"
	else
		quietly meson setup "$@" "$LARDER_BUILD" "$root"
	fi
}

# build NAME [MESON_OPTION]...
build() {
	say "Building in build/$1 (a minute or so the first time)"
	configure "$@"
	quietly ninja -C "$LARDER_BUILD"
}

wants_help() {
	[[ ${1-} == -h || ${1-} == --help ]]
}

# prepare PURPOSE...: installs what is missing, and builds unless LARDER_BUILD names a build.
prepare() {
	need "$@"
	[[ -v LARDER_BUILD ]] || build release
}

# run_module MODULE [ARGUMENT]...: runs a Python module of scripts/, with Debian's Python.
run_module() {
	PYTHONPATH=$root/scripts exec /usr/bin/python3 -m "$@"
}
