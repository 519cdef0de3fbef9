// Package integration tests the pool with other people's drivers, ORMs and
// poolers. It is a module of its own, so that they stay out of users' module
// graphs. The benchmark and the soak are under cmd.
package integration
