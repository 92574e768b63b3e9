/* The keys, and what is done with them: naming items, and sealing their values. */
#include "private.h"

#include <endian.h>
#include <fcntl.h>
#include <sodium.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define MIN_KEY_FILE 32
#define MAX_KEY_FILE (64 * MIB)

/* A value is this, and then the encrypted bytes. */
struct envelope {
	unsigned char nonce[crypto_aead_xchacha20poly1305_ietf_NPUBBYTES];
	unsigned char reader[crypto_generichash_BYTES_MIN];
	unsigned char mac[crypto_aead_xchacha20poly1305_ietf_ABYTES];
};

/* Authenticated along with the bytes, so that no value can pass for another item's. */
struct binding {
	struct tier_name name;
	unsigned char reader[crypto_generichash_BYTES_MIN];
};

static int check_key_file(int fd, const char *path, struct problem *problem)
{
	struct stat found;

	if (fstat(fd, &found) < 0 || !S_ISREG(found.st_mode))
		return problem_set(problem, -EINVAL, "tier.key_file %s is not a regular file",
				   path);
	if (found.st_mode & (S_IRWXG | S_IRWXO))
		return problem_set(problem, -EINVAL,
				   "tier.key_file %s must be private, but has mode %04o; "
				   "run chmod 600 on it",
				   path, found.st_mode & ALLPERMS);
	if (found.st_uid != geteuid() && found.st_uid != 0)
		return problem_set(problem, -EINVAL,
				   "tier.key_file %s must be private, but belongs to uid %u; "
				   "chown it to the user who mounts",
				   path, found.st_uid);
	if (found.st_size < MIN_KEY_FILE || (uint64_t)found.st_size > MAX_KEY_FILE)
		return problem_set(problem, -EINVAL,
				   "tier.key_file %s must have from 32 bytes to 64 MiB; "
				   "make one with head -c 32 /dev/urandom",
				   path);
	return 0;
}

static int hash_file(int fd, struct tier_name *hash)
{
	crypto_generichash_state state;
	unsigned char buffer[4096];
	ssize_t count;

	crypto_generichash_init(&state, NULL, 0, sizeof(*hash));
	while ((count = read(fd, buffer, sizeof(buffer))) > 0)
		crypto_generichash_update(&state, buffer, count);

	int error = count < 0 ? -errno : 0;

	crypto_generichash_final(&state, hash->bytes, sizeof(*hash));
	sodium_memzero(buffer, sizeof(buffer));
	return error;
}

static int refuse_unreadable(const char *path, int error, struct problem *problem)
{
	return problem_set(problem, -EINVAL, "cannot read tier.key_file %s: %s", path,
			   strerror(-error));
}

static int read_key_file(const char *path, struct tier_name *master, struct problem *problem)
{
	int fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);

	if (fd < 0)
		return refuse_unreadable(path, -errno, problem);

	int error = check_key_file(fd, path, problem);

	if (!error && (error = hash_file(fd, master)))
		error = refuse_unreadable(path, error, problem);
	close(fd);
	return error;
}

static void derive(struct tier_name *key, const struct tier_name *master, const char *purpose,
		   const char *text)
{
	crypto_generichash_state state;

	crypto_generichash_init(&state, master->bytes, sizeof(*master), sizeof(*key));
	crypto_generichash_update(&state, (const void *)purpose, strlen(purpose) + 1);
	crypto_generichash_update(&state, (const void *)text, strlen(text));
	crypto_generichash_final(&state, key->bytes, sizeof(*key));
}

int secrets_init(struct secrets *secrets, const struct tier_options *options,
		 struct problem *problem)
{
	struct tier_name master;

	if (sodium_init() < 0)
		return problem_set(problem, -EIO, "libsodium cannot start");

	int error = read_key_file(options->config->key_file, &master, problem);

	if (!error) {
		derive(&secrets->naming, &master, "larder1 naming", options->namespace);
		derive(&secrets->sealing, &master, "larder1 sealing", options->namespace);
		derive(&secrets->reader, &master, "larder1 reader", options->reader);
	}
	sodium_memzero(&master, sizeof(master));
	return error;
}

void secrets_finish(struct secrets *secrets)
{
	sodium_memzero(secrets, sizeof(*secrets));
}

/* Each kind has a fixed count of numbers, so no two items hash the same input. */
struct tier_name secrets_name(const struct secrets *secrets, enum item_kind kind,
			      const uint64_t *numbers, size_t count, const void *bytes, size_t size)
{
	crypto_generichash_state state;
	unsigned char letter = kind;
	struct tier_name name;

	crypto_generichash_init(&state, secrets->naming.bytes, sizeof(secrets->naming),
				sizeof(name));
	crypto_generichash_update(&state, &letter, 1);
	for (size_t i = 0; i < count; i++) {
		uint64_t number = htole64(numbers[i]);

		crypto_generichash_update(&state, (const void *)&number, sizeof(number));
	}
	crypto_generichash_update(&state, bytes, size);
	crypto_generichash_final(&state, name.bytes, sizeof(name));
	return name;
}

/* The reader's mark differs from item to item, so a server cannot tell who shared what. */
static struct binding own_binding(const struct secrets *secrets, const struct tier_name *name)
{
	struct binding binding = { .name = *name };

	crypto_generichash(binding.reader, sizeof(binding.reader), name->bytes, sizeof(*name),
			   secrets->reader.bytes, sizeof(secrets->reader));
	return binding;
}

ssize_t secrets_seal(const struct secrets *secrets, const struct tier_name *name, const char *bytes,
		     size_t count, char **value)
{
	struct envelope *envelope = malloc(sizeof(*envelope) + count);
	struct binding binding = own_binding(secrets, name);

	if (!envelope)
		return -ENOMEM;
	randombytes_buf(envelope->nonce, sizeof(envelope->nonce));
	memcpy(envelope->reader, binding.reader, sizeof(binding.reader));
	crypto_aead_xchacha20poly1305_ietf_encrypt_detached(
		(void *)(envelope + 1), envelope->mac, NULL, (const void *)bytes, count,
		(const void *)&binding, sizeof(binding), NULL, envelope->nonce,
		secrets->sealing.bytes);
	*value = (char *)envelope;
	return (ssize_t)(sizeof(*envelope) + count);
}

ssize_t secrets_unseal(const struct secrets *secrets, const struct tier_name *name,
		       const char *value, size_t size, char *bytes, size_t room)
{
	const struct envelope *envelope = (const void *)value;
	struct binding binding = { .name = *name };
	size_t count = size - sizeof(*envelope);

	if (!value || size < sizeof(*envelope) || count > room)
		return -EBADMSG;
	memcpy(binding.reader, envelope->reader, sizeof(binding.reader));
	if (crypto_aead_xchacha20poly1305_ietf_decrypt_detached(
		    (void *)bytes, NULL, (const void *)(envelope + 1), count, envelope->mac,
		    (const void *)&binding, sizeof(binding), envelope->nonce,
		    secrets->sealing.bytes) != 0)
		return -EBADMSG;
	return (ssize_t)count;
}

bool secrets_match_reader(const struct secrets *secrets, const struct tier_name *name,
			  const char *value)
{
	const struct envelope *envelope = (const void *)value;
	struct binding binding = own_binding(secrets, name);

	return sodium_memcmp(envelope->reader, binding.reader, sizeof(binding.reader)) == 0;
}
