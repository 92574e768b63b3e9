# shellcheck shell=bash
# Starts, commands and stops a guest. The caller sets $image, and $guest to the directory for its
# state. $guest/share is /host in the guest.

: "${root:?}" "${image:?}" "${guest:?}"

guest_is_up() {
	# qemu holds a lock on its pid file, and removes the file when it ends.
	[[ -s $guest/pid ]] && grep -qsF "$guest/disk" "/proc/$(<"$guest/pid")/cmdline"
}

# A /dev/kvm without hardware support (nested in PVM, for one) does not run a stock kernel well.
accelerator() {
	if [[ -w /dev/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
		echo "-accel kvm -cpu host -smp ${LARDER_VM_CPUS:-2}"
	else
		echo "-accel tcg -cpu qemu64 -smp ${LARDER_VM_CPUS:-1}"
	fi
}

# Gives the guest a disk of its own on top of the image, which is never written.
create_guest() {
	rm -rf "$guest"
	mkdir -p "$guest/share/jobs"
	mkfifo "$guest/port.in" "$guest/port.out"
	cp "$root/scripts/vm/job-server" "$guest/share"
	qemu-img create -q -f qcow2 -F raw -b "$image/disk" "$guest/disk"
}

boot_guest() {
	local machine niceness=${LARDER_VM_NICE:-5}
	# With random addresses the emulator would translate a program anew at each exec.
	local kernel_options=(
		console=ttyS0 loglevel=4 rw panic=-1 norandmaps nokaslr mitigations=off cryptomgr.notests
		init_on_alloc=0 audit=0 apparmor=0 no_timer_check tsc=reliable systemd.show_status=1
	)

	read -ra machine <<<"$(accelerator)"
	nice -n "$niceness" qemu-system-x86_64 "${machine[@]}" -m 3G -nodefaults -nic none \
		-display none -no-reboot -daemonize -pidfile "$guest/pid" \
		-kernel "$image/kernel" -initrd "$image/initramfs" -append "${kernel_options[*]}" \
		-drive "file=$guest/disk,if=virtio,cache=unsafe,discard=unmap" -device virtio-rng-pci \
		-virtfs "local,path=$guest/share,mount_tag=host,security_model=none" \
		-serial "file:$guest/console" -device virtio-serial-pci \
		-chardev "pipe,id=port,path=$guest/port" -device virtserialport,chardev=port
	# qemu now has a session of its own, and between sessions only this niceness counts.
	echo "$niceness" 2>/dev/null >"/proc/$(<"$guest/pid")/autogroup" || true
	if ! in_guest timeout 300 systemctl is-system-running --wait >"$guest/state"; then
		say "The guest came up as '$(<"$guest/state")'. Its console is in $guest/console."
		[[ ! -s $guest/state ]] || in_guest systemctl --failed >&2
		return 1
	fi
}

# submit COMMAND...: starts a command in the guest, and prints the directory of that job.
submit() {
	local job

	job=$(mktemp -d "$guest/share/jobs/XXXXXXXX")
	printf '%q ' "$@" >"$job/command"
	: >"$job/output"
	echo "${job##*/}" 1<>"$guest/port.in"
	echo "$job"
}

# await JOB: returns when the job or the guest has ended, or the guest has failed to take the job.
await() {
	local deadline=$((SECONDS + 600))

	while [[ ! -s $1/status ]] && guest_is_up && [[ -e $1/pid || $SECONDS -lt $deadline ]]; do
		sleep 0.2
	done
}

# in_guest COMMAND...: runs a command as root, shows its output, and returns its status.
in_guest() (
	job=$(submit "$@")
	trap '[[ -s $job/pid ]] && submit kill -INT -- "-$(<"$job/pid")" >/dev/null; exit 130' INT TERM
	await "$job" &
	tail -c +1 -f -s 0.1 --pid $! "$job/output" &
	wait
	if [[ ! -s $job/status ]]; then
		say "The guest did not finish '$*'. Its console is in $guest/console."
		exit 1
	fi
	status=$(<"$job/status")
	rm -r "$job"
	exit "$status"
)

# Fails if the guest takes longer than systemd gives a unit that does not stop.
shut_down_guest() {
	submit systemctl poweroff >/dev/null
	if ! timeout 90 tail -s 0.2 --pid "$(<"$guest/pid")" -f /dev/null; then
		say "The guest did not shut down. Its console is in $guest/console."
		return 1
	fi
}

# Pulls the plug, and leaves only the console's log.
destroy_guest() {
	local pid

	if guest_is_up; then
		pid=$(<"$guest/pid")
		kill "$pid"
		tail -s 0.1 --pid "$pid" -f /dev/null
	fi
	rm -rf "$guest"/{disk,share,port.in,port.out}
}
