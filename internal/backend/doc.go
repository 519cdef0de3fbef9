// Package backend is the contract between the pool and a dialer. All that the two say to each other passes through
// two interfaces, [Backend] and [Session]. A context carries only what the user has put in it.
//
// # Where a call runs
//
// For every call, the pool asks the backend's Locate on the caller's goroutine. The answer is a [Location]. Calls wait in
// one queue and use the same sessions if their details, their group, their target and their location are all equal.
// When the pool needs a further session, it calls Open with that location, so a dial never goes by a later answer than its call did.
//
// # A session's life
//
// A loan is one caller's use of a session. The pool calls a session's methods one at a time, except Interrupt, in this order:
//
//	Open
//	for each loan:
//		BeginLoan, Resume, and SetUp if BeginLoan has asked for it
//		statements, on the connection that SQL returns
//		CheckNothingLeft, if one statement was all of the loan
//		EndLoan, and Clean if its verdict asks for that
//	between loans: Check, Switch
//	at any time: ForgetStatements, Interrupt
//	Close
//
// Under WithDB one borrower keeps a session, and database/sql puts it back and takes it again. The pool then calls
// EndLoan, BeginLoan and Resume each time, but never SetUp or Clean, so the session keeps its state.
//
// # Writing a dialer
//
// The example is a whole one. It takes three steps.
//
//  1. Write a session. Embed a [*Plain], which treats a connection as database/sql would, and replace the methods for which you know better.
//  2. Write a backend. If each tenant has a database of its own, Locate returns the zero Location. Mark the errors of Open
//     with those of this package, so that the pool knows when to try again.
//  3. Give the backend to [NewDialer]. Or, if the dialer needs a type of its own, embed a [Link] in that, and have its Dial
//     method call [Dial]. The link is how [Of] finds the backend, with no word about it in the dialer's API.
//
// Package dialkit has more that the bundled dialers share, and package dialertest has the tests that each must pass.
//
// # When a user wraps a dialer
//
// The pool then calls the user's Dial, whatever that does, and looks at what it returns. See [Of]. A wrapper that hides what a
// scope needs is refused, and the error names the cure. Nothing falls back in silence.
package backend
