/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOOKS_COMPLETE_ENABLE_H
#define NKA_HOOKS_COMPLETE_ENABLE_H

int nka_watch_get(void);
void nka_watch_put(void);
void nka_watch_exit(void);

#endif
