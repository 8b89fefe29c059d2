/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOOKS_ASSOCIATION_H
#define NKA_HOOKS_ASSOCIATION_H

struct nka_shadow;

/* All three may sleep. */
int nka_association_open(struct nka_shadow *shadow);
void nka_association_adopt(struct nka_shadow *shadow);
void nka_association_end(struct nka_shadow *shadow);

#endif
