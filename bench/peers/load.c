// SPDX-License-Identifier: MIT
/* The load generator. Over veth a frame is forwarded and received before the call that sent it returns. */
#define _GNU_SOURCE
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#define BATCH_PACKETS 64 /* harness/rig.py has the same */

static int64_t now_ns(void)
{
	struct timespec now;
	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000LL + now.tv_nsec;
}

/*
 * Sends `count` frames in turn on a bound packet socket, from the one at `next`, and times each batch.
 * Returns 0 if all were sent.
 */
int send_batches(int fd, char *frames, int length, int count, int *next, int batches, int64_t *took_ns)
{
	struct iovec vectors[BATCH_PACKETS];
	struct mmsghdr messages[BATCH_PACKETS];
	char batch[BATCH_PACKETS][length]; /* a copy, so that reading the frames is not timed */
	for (int i = 0; i < BATCH_PACKETS; i++) {
		vectors[i] = (struct iovec){batch[i], length};
		messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &vectors[i], .msg_iovlen = 1}};
	}
	for (int i = 0; i < batches; i++) {
		for (int j = 0; j < BATCH_PACKETS; j++, *next = (*next + 1) % count)
			memcpy(batch[j], frames + *next * length, length);
		int64_t start_ns = now_ns();
		if (sendmmsg(fd, messages, BATCH_PACKETS, 0) != BATCH_PACKETS)
			return -1;
		took_ns[i] = now_ns() - start_ns;
	}
	return 0;
}
