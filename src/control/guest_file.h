/*
 * A guest passes a file by its contents, since a descriptor could be of any file, and make the
 * daemon hang when it reads or closes it. The contents go in data packets, and an empty one ends
 * them.
 */
#pragma once

int guest_file_send(int fd, int file);
/* Returns a descriptor for the caller to close, or -E2BIG beyond CONTROL_GUEST_FILE_MAX. */
int guest_file_receive(int fd);
