/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_DRIVER_FAMILY_H
#define NKA_DRIVER_FAMILY_H

#include <linux/list.h>
#include <linux/nvme.h>

/**
 * struct nka_family - the controllers that one host has in one subsystem
 * @node: in the list of families
 * @users: its controllers, orphans included
 * @assocs: their associations, oldest first
 * @subsystem: its NQN
 * @host: its NQN
 *
 * It goes by names, since a wait can outlive nvme-core's objects.
 */
struct nka_family {
	struct list_head node;
	unsigned int users;
	struct list_head assocs;
	char subsystem[NVMF_NQN_FIELD_LEN];
	char host[NVMF_NQN_FIELD_LEN];
};

/* For the family of an association whose controller has one. */
#define for_each_kin(each, assoc) list_for_each_entry(each, &(assoc)->ctrl->family->assocs, kin)

/* Without the lock; both may sleep. */
struct nka_family *nka_family_get(const char *subsystem, const char *host);
void nka_family_put(struct nka_family *family);

#endif
