// Package tasks is the code of the manual's pages. It is all in test files, which
// run it on a PostgreSQL server of their own.
package tasks
