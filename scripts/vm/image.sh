# shellcheck shell=bash
# Builds the guest's disk, kernel and initramfs. Sourced by scripts/test-vm.

image=$(realpath -m "${LARDER_VM_IMAGE:-$root/build/vm/image}")

guest_packages=(
	systemd systemd-sysv kmod busybox-static procps strace
	nfs-kernel-server samba cifs-utils sshfs openssh-sftp-server
	python3-pytest python3-pytest-timeout python3-hypothesis
	acl attr e2fsprogs gcc git libc6-dev rsync sqlite3
)

# The servers start when a test needs them. The other units only slow the boot down.
disabled_units=(nfs-server.service nfs-client.target rpcbind.service smbd.service)
masked_units=(
	apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer e2scrub_all.timer fstrim.timer
	e2scrub_reap.service getty.target nfs-blkmap.service nfsdcld.service nmbd.service
	samba-ad-dc.service ldconfig.service systemd-journal-catalog-update.service
	systemd-logind.service systemd-pstore.service systemd-random-seed.service
	systemd-update-utmp.service systemd-update-utmp-runlevel.service dev-hugepages.mount
	dev-mqueue.mount sys-kernel-config.mount sys-kernel-debug.mount sys-kernel-tracing.mount
)

in_tree() {
	as_root DEBIAN_FRONTEND=noninteractive LC_ALL=C chroot "$image/tree" "$@"
}

bootstrap() {
	local mirror

	# shellcheck disable=SC2016 # apt expands this
	mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Codename: bookworm' \
		'Identifier: Packages' | sed -n 1p)
	if [[ -z $mirror ]]; then
		say "apt knows no mirror of Debian 12. Add one to its sources, and run apt-get update."
		return 1
	fi
	as_root rm -rf --one-file-system "$image/tree"
	as_root eatmydata debootstrap --variant=minbase --include=eatmydata bookworm "$image/tree" "$mirror"
}

# install_packages DEPENDENCIES: the guest has no network, so it gets larder's libraries now.
install_packages() {
	local extra

	read -ra extra <<<"${LARDER_VM_PACKAGES-}"
	in_tree sh -c 'printf "#!/bin/sh\nexit 101\n" >/usr/sbin/policy-rc.d; chmod +x /usr/sbin/policy-rc.d'
	in_tree apt-get update -qq
	in_tree eatmydata apt-get satisfy -qq --no-install-recommends "$1" "${guest_packages[@]}" "${extra[@]}"
	in_tree apt-get clean
}

# Unpacked rather than installed, which would build an initramfs that is slow to boot.
install_kernel() {
	# shellcheck disable=SC2016 # for the shell in the tree
	in_tree sh -ec '
		cd /tmp
		apt-get download -qq "$(apt-cache depends linux-image-amd64 | sed -n "s/.*Depends: //p")"
		dpkg-deb --fsys-tarfile linux-image-*.deb | tar -x -C / --keep-directory-symlink \
			--exclude=kernel/sound --exclude=drivers/gpu --exclude=drivers/media --exclude=drivers/net
		rm linux-image-*.deb
		depmod "$(ls /lib/modules)"'
	cp "$image"/tree/boot/vmlinuz-* "$image/kernel"
}

make_initramfs() {
	# shellcheck disable=SC2016 # for the shell in the tree
	in_tree sh -ec '
		cd "$(mktemp -d)"
		mkdir dev root
		cp /bin/busybox .
		echo "#!/busybox sh" >init
		modprobe -S "$(ls /lib/modules)" --show-depends -a virtio_pci virtio_blk virtio_console \
			crc32c_generic ext4 9pnet_virtio 9p | awk "/^insmod/ && !seen[\$2]++ { print \$2 }" |
			while read -r module; do
				cp "$module" .
				echo "/busybox insmod /${module##*/}"
			done >>init
		echo "/busybox mount -t devtmpfs dev /dev" >>init
		echo "/busybox mount -t ext4 /dev/vda /root" >>init
		echo "exec /busybox switch_root /root /sbin/init" >>init
		chmod +x init
		find . | busybox cpio -o -H newc
		rm -r "$PWD"' >"$image/initramfs"
}

# All else that the guest needs comes from the checkout at each boot, so the image can be shared.
configure_tree() {
	as_root cp "$root/scripts/vm/jobs.service" "$image/tree/etc/systemd/system"
	in_tree mkdir -p /host
	in_tree sh -ec '
		echo guest >/etc/hostname
		echo "127.0.0.1 localhost guest" >/etc/hosts
		echo "host /host 9p trans=virtio,msize=512000 0 0" >/etc/fstab
		: >/etc/resolv.conf
		systemd-machine-id-setup'
	in_tree systemctl enable jobs.service
	in_tree systemctl disable "${disabled_units[@]}"
	in_tree systemctl mask "${masked_units[@]}"
}

make_disk() {
	rm -f "$image/disk.new"
	truncate -s 32G "$image/disk.new"
	as_root mkfs.ext4 -q -E lazy_itable_init=0 -d "$image/tree" "$image/disk.new"
	mv "$image/disk.new" "$image/disk"
}

# make_image DEPENDENCIES
make_image() {
	bootstrap
	install_packages "$1"
	install_kernel
	make_initramfs
	configure_tree
	make_disk
	as_root rm -rf --one-file-system "$image/tree"
}
