/* Rows of a run's tables. A number is printed exactly as by "%.10g", several times as fast. */
#include "common.h"

#include <stdio.h>

#define POWERS 290

/* The ten digits of x > 0, rounded, and the power of ten of the first. */
static uint64_t ten_digits(double x, int *power)
{
    static double tens[2 * POWERS + 1];
    uint64_t bits, digits = 0;
    memcpy(&bits, &x, 8);
    *power = ((int)(bits >> 52) - 1023) * 78913 >> 18; /* that is log10(2); it may be 1 too low */
    if (abs(*power) < POWERS - 10) {
        double *ten = tens + POWERS + 9 - *power;
        if (!ten[0] || !ten[-1])
            ten[0] = pow(10, 9 - *power), ten[-1] = pow(10, 8 - *power);
        int more = x * ten[0] >= 1e10;
        double scaled = x * ten[-more];
        *power += more, digits = (int64_t)(scaled + 0.5);
        if (fabs(scaled - digits) < 0.4999 && digits >= 1000000000 && digits < 10000000000)
            return digits;
    }
    char text[40], *at = text; /* near a tie, where round-off could tip it */
    snprintf(text, sizeof text, "%.9e", x);
    for (digits = 0; *at != 'e'; at++)
        if (*at >= '0' && *at <= '9') /* the point is the locale's */
            digits = 10 * digits + (*at - '0');
    *power = atoi(at + 1);
    return digits;
}

static char *put(char *out, const char *text, long length)
{
    return (char *)memcpy(out, text, length) + length;
}

/* It may write to 32 bytes, and returns the end of those that count. */
static char *print_number(double x, char *out)
{
    uint64_t bits;
    memcpy(&bits, &x, 8);
    if (x != x)
        return put(out, "nan", 3);
    *out = '-', out += bits >> 63, x = fabs(x);
    if (x == 0 || x == INFINITY)
        return x ? put(out, "inf", 3) : put(out, "0", 1);

    int power, count = 10;
    uint64_t digits = ten_digits(x, &power);
    char text[20] = {0};
    for (uint32_t k = 5, high = digits / 100000, low = digits % 100000; k--; high /= 10, low /= 10)
        text[k] = '0' + high % 10, text[k + 5] = '0' + low % 10;
    while (text[count - 1] == '0')
        count--;
    if (power < 0 && power >= -4) {
        put(out, "0.000", 5);
        return put(out + 1 - power, text, 10) - 10 + count;
    }
    bool plain = power >= 0 && power < 10;
    int whole = plain ? power + 1 : 1;
    put(out, text, 10);
    out[whole] = '.';
    put(out + whole + 1, text + whole, 10);
    out += count > whole ? count + 1 : whole;
    if (plain)
        return out;
    out = put(out, power < 0 ? "e-" : "e+", 2), power = abs(power);
    if (power >= 100)
        *out++ = '0' + power / 100;
    return put(out, (char[]){'0' + power / 10 % 10, '0' + power % 10}, 2);
}

/* These return the length of the text. */
long print_row(long count, const double *values, char *out)
{
    char *end = out;
    for (long k = 0; k < count; k++) {
        end = print_number(values[k], end);
        *end++ = k + 1 < count ? ',' : '\n';
    }
    return end - out;
}

/* `named` is [3, count], and name n is the `cells` from start[n] to start[n + 1]. */
long print_events(long count, const double *time, const long *named, const double *level,
                  const char *cells, const long *start, char *out)
{
    char *end = out;
    for (long k = 0; k < count; k++) {
        end = print_number(time[k], end);
        *end++ = ',';
        for (const long *n = named + k; n < named + 3 * count; n += count) {
            end = put(end, cells + start[*n], start[*n + 1] - start[*n]);
            *end++ = ',';
        }
        end = print_number(level[k], end);
        *end++ = '\n';
    }
    return end - out;
}
