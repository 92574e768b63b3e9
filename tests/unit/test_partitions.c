/* Allocation along hulls, and an engine that is divided. Files are 100 bytes, and 1000 fit. */
#include "fake_host.h"

#include <larder/base/clock.h>
#include <larder/model/allocate.h>

#define SIZE	 100
#define FILES	 1000
#define CAPACITY ((uint64_t)FILES * SIZE)

/* The first id of each partition's files. */
#define A 1
#define B 10001
#define C 20001

/* Misses fall from 1 to `floor` at `knee`: on a straight line, or all at once. */
static struct claim claim_for(double weight, uint64_t knee, double floor, bool cliff)
{
	struct claim claim = { .cost.misses = weight, .most = UINT64_MAX };

	for (uint64_t size = 0; size <= 1000; size += 10) {
		double along = size >= knee ? 1 : cliff ? 0 : (double)size / (double)knee;

		claim.curve.points[claim.curve.count++] =
			(struct curve_point){ .size = size, .miss_ratio = 1 - along * (1 - floor) };
	}
	return claim;
}

static void assert_shares(struct claim a, struct claim b, bool smooth, uint64_t share_a)
{
	allocate((struct claim *[]){ &a, &b }, 2, 100, smooth);
	assert_int_equal(a.share, share_a);
	assert_int_equal(b.share, 100 - share_a);
}

static void space_goes_where_it_saves_most(void **state)
{
	assert_shares(claim_for(2, 70, 0, false), claim_for(1, 70, 0, false), false, 70);
	assert_shares(claim_for(1, 70, 0, false), claim_for(2, 70, 0, false), false, 30);
	/* Step by step, the cliff would never be seen. */
	assert_shares(claim_for(1, 60, 0, true), claim_for(1, 100, 0, false), false, 60);
}

static void a_part_of_a_loop_is_of_use_only_to_a_smooth_policy(void **state)
{
	assert_shares(claim_for(9, 200, 0, true), claim_for(1, 400, 0, false), false, 0);
	assert_shares(claim_for(9, 200, 0, true), claim_for(1, 400, 0, false), true, 100);
	/* And never at the cost of a working set that fits. */
	assert_shares(claim_for(9, 200, 0, true), claim_for(1, 80, 0, false), true, 20);
}

static void limits_and_targets_come_before_the_curves(void **state)
{
	struct claim weak = claim_for(1, 100, 0, false), strong = claim_for(9, 100, 0, false);

	strong.most = 90;
	assert_shares(weak, strong, false, 10);
	weak.least = 25;
	assert_shares(weak, strong, false, 25);
	weak.targets[0] = (struct target){ .weights.misses = 1, .most = 0.45 };
	assert_shares(weak, strong, false, 60);
}

static void a_hopeless_target_takes_only_what_helps(void **state)
{
	struct claim weak = claim_for(1, 30, 0.5, false);

	weak.targets[0] = (struct target){ .weights.misses = 1, .most = 0.1 };
	assert_shares(weak, claim_for(9, 100, 0, false), false, 30);
}

static struct config_partition *add(struct host *host, const char *name, uint64_t first)
{
	struct config_partitions *partitions = &host->config.partitions;
	struct config_partition *partition = &partitions->list[partitions->count++];

	partition_init(partition, name);
	for (uint64_t id = first; id < first + B - A; id++)
		host->files[id].partition = partition->tag;
	return partition;
}

static void apply(struct host *host)
{
	struct problem problem;

	assert_int_equal(engine_configure(host->engine, &host->config, CAPACITY, &problem), 0);
}

/* With the partitions a and b; C's files are the default's. */
static struct host *divided_host(const char *policy)
{
	struct host *host = host_create(policy, CAPACITY);

	add(host, "a", A);
	add(host, "b", B);
	apply(host);
	return host;
}

static unsigned read_files(struct host *host, uint64_t first, unsigned count)
{
	unsigned hits = 0;

	for (uint64_t id = first; id < first + count; id++)
		hits += host_request(host, id, SIZE);
	return hits;
}

static uint64_t files_in(const struct host *host, size_t index)
{
	struct engine_partition list[PARTITIONS_MAX];

	assert_true(index < engine_partitions(host->engine, list));
	return list[index].files;
}

/* a and b each draw from 900 files, b four times as often. Returns a's hit ratio once settled. */
static double compete(struct host *host)
{
	uint64_t seed = 1;
	unsigned hits = 0;

	for (unsigned i = 0; i < 20000; i++) {
		hits += host_request(host, A + random_below(&seed, 900), SIZE) && i >= 15000;
		for (int j = 0; j < 4; j++)
			host_request(host, B + random_below(&seed, 900), SIZE);
	}
	return hits / 5000.0;
}

static void a_scan_evicts_its_own_files_under_any_policy(void **state)
{
	for (size_t i = 0; engine_policy_name(i); i++) {
		struct host *host = divided_host(engine_policy_name(i));

		for (int pass = 0; pass < 2; pass++)
			read_files(host, A, 700);
		read_files(host, B, 5000);
		read_files(host, C, 5000);
		assert_int_equal(read_files(host, A, 700), 700);
		host_destroy(host);
	}
}

/* Sizes vary, so the partitions' LRU curves misjudge what auto gains from space. */
static void partitions_cost_auto_no_misses(void **state)
{
	struct host *hosts[] = { host_create("auto", CAPACITY), divided_host("auto") };

	for (size_t i = 0; i < ARRAY_SIZE(hosts); i++) {
		uint64_t seed = 1;

		for (unsigned step = 0; step < 20000; step++) {
			uint64_t id = step % 3 ? random_id(&seed, 3000) : B + random_id(&seed, 800);

			host_request(hosts[i], id, id < B ? size_of(id) : SIZE);
			if (step != 10000)
				continue;
			host_save(hosts[i]);
			assert_int_equal(host_restart(hosts[i]), 0);
		}
	}
	assert_true(hosts[0]->evictions > FILES);
	assert_int_equal(hosts[1]->history, hosts[0]->history);
	host_destroy(hosts[0]);
	host_destroy(hosts[1]);
}

static void files_keep_their_standing_when_partitions_are_added(void **state)
{
	struct host *host = host_create("auto", CAPACITY);

	read_files(host, C, 500);
	for (int pass = 0; pass < 4; pass++)
		read_files(host, C + 500, 500);
	add(host, "a", A);
	apply(host);
	read_files(host, A, 300);
	assert_int_equal(read_files(host, C + 500, 500), 500);
	host_destroy(host);
}

static void min_size_and_targets_hold_under_auto(void **state)
{
	struct host *host = divided_host("auto");

	host->config.partitions.list[0].target_hit_ratio = 0.5;
	apply(host);
	assert_float_equal(compete(host), 0.5, 0.05);

	host->config.partitions.list[0].min_size.fraction = 0.7;
	host->config.partitions.list[0].min_size.bytes = UINT64_MAX;
	apply(host);
	compete(host);
	assert_in_range(files_in(host, 0), 699, 710);
	host_destroy(host);
}

static void idle_space_is_lent_and_taken_back(void **state)
{
	struct host *host = divided_host("lru");

	host->config.partitions.list[0].min_size.fraction = 0.6;
	host->config.partitions.list[0].min_size.bytes = UINT64_MAX;
	apply(host);
	for (int pass = 0; pass < 3; pass++)
		read_files(host, B, 950);
	assert_int_equal(read_files(host, B, 950), 950);
	read_files(host, A, 600);
	compete(host);
	assert_in_range(files_in(host, 0), 599, 601);
	host_destroy(host);
}

static void max_size_holds_in_an_empty_cache(void **state)
{
	struct host *host = divided_host("auto");

	host->config.partitions.list[0].max_size.bytes = 200 * SIZE;
	apply(host);
	read_files(host, A, 500);
	assert_int_equal(host->bytes, 200 * SIZE);
	host_destroy(host);
}

static void targets_are_met_against_a_busier_partition(void **state)
{
	struct host *host = divided_host("lru");

	assert_true(compete(host) < 0.25);
	host->config.partitions.list[0].target_hit_ratio = 0.5;
	apply(host);
	assert_float_equal(compete(host), 0.5, 0.03);

	host->config.partitions.list[0].target_hit_ratio = 0;
	host->config.partitions.list[0].target_latency = 5 * MILLISECOND;
	engine_set_link(host->engine, 20 * MILLISECOND, 1e8);
	apply(host);
	assert_float_equal(compete(host), 0.75, 0.03);
	host_destroy(host);
}

static void a_large_file_gets_no_room_that_others_earned(void **state)
{
	struct host *host = divided_host("lru");

	for (int pass = 0; pass < 3; pass++)
		read_files(host, A, 700);
	host_request(host, B, CAPACITY / 2);
	assert_false(host->files[B].cached);
	assert_int_equal(files_in(host, 0), 700);
	host_destroy(host);
}

static void a_file_follows_its_path_but_not_its_latest_user(void **state)
{
	struct host *host = divided_host("lru");

	for (int pass = 0; pass < 3; pass++)
		read_files(host, A, 100);
	host->files[A].partition = host->files[A + 1].partition = host->files[B].partition;
	assert_true(host_request(host, A, SIZE));
	assert_int_equal(files_in(host, 1), 1);

	host->config.partitions.list[1].uid.count = 1;
	apply(host);
	assert_true(host_request(host, A + 1, SIZE));
	assert_int_equal(files_in(host, 1), 1);
	host_destroy(host);
}

static void members_and_curves_outlast_a_restart(void **state)
{
	struct host *host = divided_host("auto");

	for (int pass = 0; pass < 2; pass++)
		read_files(host, A, 700);
	read_files(host, B, 100);
	host_save(host);
	for (uint64_t id = A; id < B; id++)
		host->files[id].partition = PARTITION_DEFAULT;
	assert_int_equal(host_restart(host), 0);
	read_files(host, C, 5000);
	assert_int_equal(files_in(host, 0), 700);

	host_save(host);
	host->config.partitions.count = 0;
	assert_int_equal(host_restart(host), 0);
	host_make_room(host, 0, UINT64_MAX);
	assert_int_equal(host->bytes, 0);
	host_destroy(host);
}

static void change_partitions(struct host *host, uint64_t *seed)
{
	static const char *const names[] = { "a", "b", "default" };

	host->config.partitions.count = 0;
	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		struct config_partition *partition;

		if (random_below(seed, 3) == 0)
			continue;
		partition = add(host, names[i], A + i * (B - A));
		partition->min_size.bytes = random_below(seed, CAPACITY / 2);
		partition->max_size.bytes =
			partition->min_size.bytes + random_below(seed, CAPACITY);
		partition->target_hit_ratio = 0.4 * (double)random_below(seed, 3);
	}
	host_name_policy(host, engine_policy_name(random_below(seed, 8)));
	apply(host);
}

/* host_request() checks each hit against the host's own account. */
static void no_file_is_lost_through_any_change(void **state)
{
	struct host *host = divided_host("auto");
	uint64_t seed = 1;

	for (unsigned step = 0; step < 60000; step++) {
		uint64_t id = random_id(&seed, 500) + random_below(&seed, 3) * (B - A);

		host_request(host, id, size_of(id));
		host->files[id].busy = random_below(&seed, 200) == 0;
		if (step % 50 == 0)
			host->files[id].partition = host->files[A].partition;
		if (step % 7000 == 0)
			host_save(host);
		if (step % 1000 == 0)
			change_partitions(host, &seed);
		if (step % 7000 == 0)
			assert_int_equal(host_restart(host), 0);
		assert_true(host->bytes <= CAPACITY);
	}
	for (size_t id = 0; id < HOST_FILES; id++)
		host->files[id].busy = false;
	host_make_room(host, 0, UINT64_MAX);
	assert_int_equal(host->bytes, 0);
	host_destroy(host);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(space_goes_where_it_saves_most),
		cmocka_unit_test(a_part_of_a_loop_is_of_use_only_to_a_smooth_policy),
		cmocka_unit_test(limits_and_targets_come_before_the_curves),
		cmocka_unit_test(a_hopeless_target_takes_only_what_helps),
		cmocka_unit_test(a_scan_evicts_its_own_files_under_any_policy),
		cmocka_unit_test(partitions_cost_auto_no_misses),
		cmocka_unit_test(files_keep_their_standing_when_partitions_are_added),
		cmocka_unit_test(min_size_and_targets_hold_under_auto),
		cmocka_unit_test(idle_space_is_lent_and_taken_back),
		cmocka_unit_test(max_size_holds_in_an_empty_cache),
		cmocka_unit_test(targets_are_met_against_a_busier_partition),
		cmocka_unit_test(a_large_file_gets_no_room_that_others_earned),
		cmocka_unit_test(a_file_follows_its_path_but_not_its_latest_user),
		cmocka_unit_test(members_and_curves_outlast_a_restart),
		cmocka_unit_test(no_file_is_lost_through_any_change),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
