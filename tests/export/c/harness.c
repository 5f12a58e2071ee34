/* Runs the generated law as the test tells it, through pipes of doubles.
 *
 * Each request is: mode, y, reference, manual u, and for the sites' interface whether each link's
 * message of this step arrives. Mode 1 follows the manual u. The answer is u.
 */
#include <stdio.h>
#include <stdlib.h>

#include "law.h"

enum { NY = LAW_SITES * LAW_NY, NU = LAW_SITES * LAW_NU, LINKS = LAW_SITES * LAW_LINKS, KEPT = 8 };

static law_state state;
static law_site sites[LAW_SITES];
static law_real messages[KEPT][LAW_SITES][LAW_MESSAGE], arrives[KEPT][LINKS + 1];

static int get(law_real *values, int count)
{
    double value;
    int i;
    for (i = 0; i < count; i++) {
        if (fread(&value, sizeof value, 1, stdin) != 1) return 0;
        values[i] = (law_real)value;
    }
    return 1;
}

static void deliver(int sent)
{
    int j, link;
    for (j = 0; sent >= 0 && j < LAW_SITES; j++) {
        for (link = 0; link < LAW_LINKS; link++) {
            const int heard = law_neighbour(j, link);
            if (heard >= 0 && arrives[sent % KEPT][j * LAW_LINKS + link] != 0) {
                law_site_receive(&sites[j], link, messages[sent % KEPT][heard]);
            }
        }
    }
}

int main(int count, char **arguments)
{
    const int by_site = count > 1, delay = by_site ? atoi(arguments[1]) : 0;
    law_real mode, y[NY], reference[NY], u[NU];
    int t, j;
    if (law_self_test()) return 2;
    law_reset(&state);
    for (j = 0; j < LAW_SITES; j++) law_site_reset(&sites[j], j);
    for (t = 0; get(&mode, 1) && get(y, NY) && get(reference, NY) && get(u, NU) && get(arrives[t % KEPT], LINKS); t++) {
        if (by_site) {
            if (delay) deliver(t - delay);
            for (j = 0; j < LAW_SITES; j++) {
                law_site_set_reference(&sites[j], reference + j * LAW_NY);
                law_site_send(&sites[j], y + j * LAW_NY, messages[t % KEPT][j]);
            }
            if (!delay) deliver(t);
            for (j = 0; j < LAW_SITES; j++) {
                if (mode != 0) law_site_follow(&sites[j], y + j * LAW_NY, u + j * LAW_NU);
                else law_site_step(&sites[j], y + j * LAW_NY, u + j * LAW_NU);
            }
        } else {
            law_set_reference(&state, reference);
            if (mode != 0) law_follow(&state, y, u);
            else law_step(&state, y, u);
        }
        for (j = 0; j < NU; j++) {
            const double value = u[j];
            fwrite(&value, sizeof value, 1, stdout);
        }
        fflush(stdout);
    }
    return 0;
}
