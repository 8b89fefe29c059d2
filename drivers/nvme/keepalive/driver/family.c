// SPDX-License-Identifier: GPL-2.0
/* Which controllers can speak for one another. */
#include <linux/mutex.h>
#include <linux/slab.h>

#include "family.h"

static DEFINE_MUTEX(families_lock);
static LIST_HEAD(families);

static struct nka_family *find(const char *subsystem, const char *host)
{
	struct nka_family *family;

	/* Unrelated subsystems share this name. */
	if (!strcmp(subsystem, NVME_DISC_SUBSYS_NAME))
		return NULL;
	/* With another host NQN, a reset would "succeed" with nothing reset. */
	list_for_each_entry(family, &families, node)
		if (!strcmp(family->subsystem, subsystem) && !strcmp(family->host, host))
			return family;
	return NULL;
}

static struct nka_family *create(const char *subsystem, const char *host)
{
	struct nka_family *family = kzalloc(sizeof(*family), GFP_NOIO);

	if (!family)
		return NULL;
	INIT_LIST_HEAD(&family->assocs);
	strscpy(family->subsystem, subsystem, sizeof(family->subsystem));
	strscpy(family->host, host, sizeof(family->host));
	list_add(&family->node, &families);
	return family;
}

/* NULL for want of memory. */
struct nka_family *nka_family_get(const char *subsystem, const char *host)
{
	struct nka_family *family;

	mutex_lock(&families_lock);
	family = find(subsystem, host) ?: create(subsystem, host);
	if (family)
		family->users++;
	mutex_unlock(&families_lock);
	return family;
}

void nka_family_put(struct nka_family *family)
{
	mutex_lock(&families_lock);
	if (family && !--family->users) {
		list_del(&family->node);
		kfree(family);
	}
	mutex_unlock(&families_lock);
}
