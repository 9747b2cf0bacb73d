// Package store is a daemon's database: a bbolt file of JSON values, marked
// with the version of its format.
package store

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/system"
)

// version is that of every database that this build writes, and of all the values in one.
const version = 1

// DB is safe for concurrent use.
type DB struct{ bolt *bolt.DB }

// Open opens or makes the database of a role in a folder. It never writes to a
// file that is damaged, or of a later format.
func Open(folder, role string) (*DB, error) {
	path := filepath.Join(folder, role+".db")
	db, err := open(path)
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is locked; stop the other nira %s, or give this one its own data folder", path, role)
	case errors.Is(err, format.ErrLater):
		return nil, fmt.Errorf("%s: %w", path, err)
	case errors.As(err, new(*os.PathError)):
		return nil, system.Explain(err)
	case err != nil:
		return nil, fmt.Errorf("%s cannot be used: %w; restore it from a backup, or move it away to start afresh", path, err)
	}
	return db, nil
}

func open(path string) (_ *DB, err error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	var marked bool
	if info, err := os.Stat(path); err == nil && info.Size() > 0 {
		if marked, err = inspect(path, info.Size()); err != nil {
			return nil, err
		}
	}
	file, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second})
	if err != nil {
		return nil, err
	}
	// A daemon must be able to start on a full disk.
	db := &DB{file}
	if marked {
		return db, nil
	} else if err := db.Write(Put("meta", "format", version)); err != nil {
		db.Close()
		return nil, err
	}
	return db, nil
}

// inspect looks at a file without writing to it, and reports whether it has our
// format. bbolt panics on some damage.
func inspect(path string, size int64) (marked bool, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = errors.New("it is damaged")
		}
	}()
	file, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second, ReadOnly: true})
	if err != nil {
		return false, err
	}
	db := &DB{file}
	defer db.Close()
	if err := file.View(func(tx *bolt.Tx) error {
		if tx.Size() > size {
			return errors.New("it is cut short")
		}
		return nil
	}); err != nil {
		return false, err
	}
	meta, err := Load[uint64](db, "meta")
	err = cmp.Or(err, format.Check("the database", meta["format"], version))
	return err == nil && meta["format"] == version, err
}

// OpenCopy opens what Copy wrote, to be read.
func OpenCopy(path string) (*DB, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	} else if info.Size() == 0 {
		return nil, errors.New("it is empty")
	} else if marked, err := inspect(path, info.Size()); !marked {
		return nil, cmp.Or(err, errors.New("nira did not write it"))
	}
	file, err := bolt.Open(path, 0o600, &bolt.Options{ReadOnly: true})
	return &DB{file}, err
}

// Close releases the file.
func (db *DB) Close() { _ = db.bolt.Close() }

// Raw is a value that is stored as it is, and not as JSON.
type Raw []byte

// Each gives a function each key of a bucket, in order. The bytes are valid only until it returns.
func (db *DB) Each(bucket string, each func(key, value []byte) error) error {
	return db.view(bucket, func(b *bolt.Bucket) error { return b.ForEach(each) })
}

// view turns bbolt's panic at a damaged page into an error.
func (db *DB) view(bucket string, read func(*bolt.Bucket) error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("it is damaged (%.80v); restore it from a backup", cause)
		}
		if err != nil {
			err = fmt.Errorf("%s: %w", db.bolt.Path(), err)
		}
	}()
	return db.bolt.View(func(tx *bolt.Tx) error {
		if b := tx.Bucket([]byte(bucket)); b != nil {
			return read(b)
		}
		return nil
	})
}

func decode[T any](bucket string, key, data []byte) (value T, err error) {
	if err := json.Unmarshal(data, &value); err != nil {
		return value, fmt.Errorf("reading %q of %s: %w", key, bucket, err)
	}
	return value, nil
}

// Load returns all of a bucket.
func Load[T any](db *DB, bucket string) (map[string]T, error) {
	values := map[string]T{}
	return values, db.Each(bucket, func(key, data []byte) (err error) {
		values[string(key)], err = decode[T](bucket, key, data)
		return err
	})
}

// Get returns one value.
func Get[T any](db *DB, bucket, key string) (value T, found bool, err error) {
	err = db.view(bucket, func(b *bolt.Bucket) (err error) {
		if data := b.Get([]byte(key)); data != nil {
			value, err = decode[T](bucket, []byte(key), data)
			found = true
		}
		return err
	})
	return value, found, err
}

// Copy writes the database as it is at one moment to a file, which it replaces.
func (db *DB) Copy(path string) error {
	return db.bolt.View(func(tx *bolt.Tx) error { return tx.CopyFile(path, 0o600) })
}

// Change is one part of a Write.
type Change struct {
	bucket, key string
	value       any // nil deletes
}

// Key returns the bucket and the key that a change is to.
func (c Change) Key() [2]string { return [2]string{c.bucket, c.key} }

// Put sets a key.
func Put(bucket, key string, value any) Change { return Change{bucket, key, value} }

// Delete removes a key.
func Delete(bucket, key string) Change { return Change{bucket, key, nil} }

// Clear removes every key.
func Clear(bucket string) Change { return Change{bucket, "", everyKey{}} }

// everyKey is the value of a Clear, so that the deletion of an empty key is not one.
type everyKey struct{}

// Write makes all the changes or none, and returns once they are on disk.
func (db *DB) Write(changes ...Change) error {
	if len(changes) == 0 {
		return nil
	}
	err := db.bolt.Update(func(tx *bolt.Tx) error {
		for _, c := range changes {
			if err := c.apply(tx); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("writing to %s: %w", db.bolt.Path(), err)
	}
	return nil
}

func (c Change) apply(tx *bolt.Tx) error {
	b, err := tx.CreateBucketIfNotExists([]byte(c.bucket))
	if err != nil {
		return err
	}
	switch value := c.value.(type) {
	case everyKey:
		return tx.DeleteBucket([]byte(c.bucket))
	case nil:
		return b.Delete([]byte(c.key))
	case Raw:
		return b.Put([]byte(c.key), value)
	}
	data, err := json.Marshal(c.value)
	if err != nil {
		return err
	}
	return b.Put([]byte(c.key), data)
}
