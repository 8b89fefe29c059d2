/* SPDX-License-Identifier: GPL-2.0 */
/* The interface of new_instance.c, which ends a wait when its controller has been replaced. */
#ifndef NKA_RECOVERY_NEW_INSTANCE_H
#define NKA_RECOVERY_NEW_INSTANCE_H

struct nka_assoc;

void nka_compare_instances(struct nka_assoc *assoc);

#endif
