/* An intrusive, circular, doubly linked list. It allocates nothing and has no lock. */
#pragma once

#include <stdbool.h>

#include <larder/base/util.h>

struct list {
	struct list *prev, *next;
};

/* Initializes an empty head, or a link that is on no list. */
static inline void list_init(struct list *list)
{
	list->prev = list;
	list->next = list;
}

/* Whether a head has no entries, or a link is on no list. */
static inline bool list_empty(const struct list *list)
{
	return list->next == list;
}

static inline void list_prepend(struct list *head, struct list *link)
{
	link->prev = head;
	link->next = head->next;
	head->next->prev = link;
	head->next = link;
}

static inline void list_append(struct list *head, struct list *link)
{
	list_prepend(head->prev, link);
}

/* Harmless on a link that is on no list. */
static inline void list_remove(struct list *link)
{
	link->prev->next = link->next;
	link->next->prev = link->prev;
	list_init(link);
}

#define list_first(head, type, member) container_of((head)->next, type, member)

#define list_for_each(entry, head, member)                                                         \
	for ((entry) = container_of((head)->next, __typeof__(*(entry)), member);                   \
	     &(entry)->member != (head);                                                           \
	     (entry) = container_of((entry)->member.next, __typeof__(*(entry)), member))

/* The body may remove `entry`, and no other. */
#define list_for_each_safe(entry, spare, head, member)                                             \
	for ((entry) = container_of((head)->next, __typeof__(*(entry)), member);                   \
	     &(entry)->member != (head) &&                                                         \
	     ((spare) = container_of((entry)->member.next, __typeof__(*(entry)), member), true);   \
	     (entry) = (spare))
