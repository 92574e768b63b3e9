#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <stdio.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <larder/base/mounts.h>

static const char table[] = "21 20 0:5 / /proc rw - proc proc rw\n"
			    "20 1 8:1 / / rw,relatime shared:1 master:2 - ext4 /dev/sda1 rw\n"
			    "30 20 0:40 /sub /mnt/a\\040b rw,nosuid - fuse.sshfs host:/x\\134y "
			    "rw,user_id=7,allow_other\n"
			    "31 20 0:41 / /stack rw - nfs4 below:/ rw\n"
			    "32 31 0:42 / /stack rw - fuse.larder above rw\n"
			    "33 20 0:43 / /cover/hidden rw - tmpfs hidden rw\n"
			    "34 20 0:44 / /cover rw - tmpfs  rw\n";

static struct mount_info info;

static uint64_t mount_of(const char *path)
{
	FILE *file = tmpfile();
	char name[64];

	assert_non_null(file);
	fputs(table, file);
	fflush(file);
	snprintf(name, sizeof(name), "/proc/self/fd/%d", fileno(file));
	assert_int_equal(mounts_find_in(name, path, &info), 0);
	fclose(file);
	return info.id;
}

static void every_field_is_read(void **state)
{
	assert_int_equal(mount_of("/mnt/a b/file"), 30);
	assert_int_equal(info.device, makedev(0, 40));
	assert_string_equal(info.type, "fuse.sshfs");
	assert_string_equal(info.source, "host:/x\\y");
	assert_string_equal(info.root, "/sub");
	assert_string_equal(info.point, "/mnt/a b");
	assert_string_equal(info.options, "rw,nosuid");
	assert_string_equal(mounts_option(info.super_options, "user_id"), "7,allow_other");
	assert_non_null(mounts_option(info.super_options, "allow_other"));
	assert_null(mounts_option(info.super_options, "user"));
}

static void the_visible_mount_is_found(void **state)
{
	assert_int_equal(mount_of("/"), 20);
	assert_string_equal(info.type, "ext4");
	assert_int_equal(mount_of("/process"), 20);
	assert_int_equal(mount_of("/proc/1"), 21);
	assert_int_equal(mount_of("/stack"), 32);
	assert_int_equal(mount_of("/cover/hidden/file"), 34);
	assert_string_equal(info.source, "");
	assert_string_equal(info.super_options, "rw");
}

static void the_real_table_agrees_with_stat(void **state)
{
	struct stat status;

	assert_int_equal(stat("/proc/version", &status), 0);
	assert_int_equal(mounts_find("/proc/version", &info), 0);
	assert_int_equal(info.device, status.st_dev);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(every_field_is_read),
		cmocka_unit_test(the_visible_mount_is_found),
		cmocka_unit_test(the_real_table_agrees_with_stat),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
