/* SPDX-License-Identifier: GPL-2.0 */
/* Checks that the running nvme-core has the layout that the module was built for. */
#ifndef NKA_HOST_BUILD_CHECK_H
#define NKA_HOST_BUILD_CHECK_H

struct device;

int nka_check_build(void);
int nka_check_ctrl(struct device *dev);
ssize_t nka_read_file(const char *name, char *buffer, size_t size);

#endif
