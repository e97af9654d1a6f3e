/* SPDX-License-Identifier: MIT */
/* The kernel's helper functions that the programs call. */
#pragma once

#define HELPER(result, name, ...)                                                                            \
	static result (*const bpf_##name)(__VA_ARGS__) __attribute__((unused)) = (void *)BPF_FUNC_##name

HELPER(void *, map_lookup_elem, void *map, const void *key);
HELPER(long, map_update_elem, void *map, const void *key, const void *value, __u64 flags);
HELPER(long, map_delete_elem, void *map, const void *key);
HELPER(__u64, ktime_get_ns, void);
HELPER(__u64, ktime_get_coarse_ns, void);
HELPER(__u64, jiffies64, void);
HELPER(long, spin_lock, struct bpf_spin_lock *lock);
HELPER(long, spin_unlock, struct bpf_spin_lock *lock);
HELPER(long, skb_pull_data, struct __sk_buff *skb, __u32 length);
HELPER(long, skb_load_bytes, const void *skb, __u32 offset, void *to, __u32 length);
HELPER(long, skb_load_bytes_relative, const void *skb, __u32 offset, void *to, __u32 length, __u32 start);
HELPER(long, skb_store_bytes, struct __sk_buff *skb, __u32 offset, const void *from, __u32 length,
       __u64 flags);
HELPER(long, skb_adjust_room, struct __sk_buff *skb, __s32 difference, __u32 mode, __u64 flags);
HELPER(long, skb_change_proto, struct __sk_buff *skb, __be16 protocol, __u64 flags);
HELPER(long, skb_change_tail, struct __sk_buff *skb, __u32 length, __u64 flags);
HELPER(long, l3_csum_replace, struct __sk_buff *skb, __u32 offset, __u64 from, __u64 to, __u64 size);
HELPER(long, l4_csum_replace, struct __sk_buff *skb, __u32 offset, __u64 from, __u64 to, __u64 flags);
HELPER(__s64, csum_diff, __be32 *from, __u32 from_size, __be32 *to, __u32 to_size, __wsum seed);
HELPER(__s64, csum_update, struct __sk_buff *skb, __wsum difference);
HELPER(void, set_hash_invalid, struct __sk_buff *skb);
HELPER(long, clone_redirect, struct __sk_buff *skb, __u32 ifindex, __u64 flags);
HELPER(long, redirect, __u32 ifindex, __u64 flags);
HELPER(long, redirect_neigh, __u32 ifindex, struct bpf_redir_neigh *next_hop, int length, __u64 flags);
HELPER(long, fib_lookup, void *context, struct bpf_fib_lookup *query, int length, __u32 flags);
HELPER(long, check_mtu, void *context, __u32 ifindex, __u32 *mtu, __s32 difference, __u64 flags);
HELPER(__u64, xdp_get_buff_len, struct xdp_md *xdp);
